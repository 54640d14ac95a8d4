"""Trains the network of `ImagePrior`."""

import math
from pathlib import Path
from typing import Any

import lightning
import torch
from torch import Tensor

from torchphase._arguments import positive
from torchphase._tensors import derived_seed, make_generator
from torchphase.priors.unet import NoiseNetwork
from torchphase.training.orthogonal import OrthogonalMomentum

WARM_UP_STEPS = 100


class DenoiserModule(lightning.LightningModule):
    """Learns to remove white Gaussian noise of a given level, and writes the weights at the end.

    Batches are grey pictures in 0–1, (B, 1, H, W) or (B, H, W). The loss is the mean logarithm of
    each picture's squared error, so that all noise levels count alike. `val_psnr` is logged in dB.

    Args:
        weights: the .npz file to write, for `ImagePrior(weights=...)`. It is replaced.
        lowest_noise: σ is drawn log-uniformly from here ...
        highest_noise: ... to here, in the pictures' units.
        learning_rate: the peak; it falls linearly to zero.
        seed: for the initial weights and the noise.
        start: a file of weights to go on from, in place of random ones.
        fields: batches are complex, and only the weights for fields are learned, from a `start`.
    """

    def __init__(
        self,
        weights: str | Path = "runs/image_prior.npz",
        lowest_noise: float = 0.004,
        highest_noise: float = 0.4,
        learning_rate: float = 0.01,
        seed: int = 0,
        start: str | Path | None = None,
        fields: bool = False,
    ) -> None:
        super().__init__()
        self.weights, self.seed, self._fields = Path(weights), seed, fields
        self.lowest_noise = positive(lowest_noise, "lowest_noise")
        self.highest_noise = positive(highest_noise, "highest_noise")
        self.learning_rate = positive(learning_rate, "learning_rate")
        self.network = NoiseNetwork(seed)
        if start is not None:
            self.network.load(start)
        if fields and start is None:
            raise ValueError("weights for fields build on those for pictures; give these as start")
        if fields:
            self.network.learn_fields()

    def _has_fast_bfloat16(self) -> bool:
        """Where the processor only emulates bfloat16, it is far slower than float32."""
        if self.dtype != torch.float32:
            return False
        if self.device.type == "cuda":
            return torch.cuda.is_bf16_supported(including_emulation=False)
        native = getattr(torch.cpu, "_is_avx512_bf16_supported", None)
        return self.device.type == "cpu" and native is not None and native()

    def _errors(self, batch: Tensor, key: object, fast: bool) -> tuple[Tensor, Tensor]:
        """Each picture's mean squared error after denoising, and its σ², both (B,)."""
        clean = batch.reshape(-1, 1, *batch.shape[-2:])
        generator = make_generator(derived_seed(self.seed, key), "denoising", clean.device)
        # One level from each part of the range steadies the gradient of a small batch.
        shares = clean.real.new_empty(len(clean)).uniform_(generator=generator)
        shares = (shares + torch.arange(len(clean), device=clean.device)) / len(clean)
        sigma = self.lowest_noise * (self.highest_noise / self.lowest_noise) ** shares
        level, paired = sigma.view(-1, 1, 1, 1), clean.is_complex()
        if paired != self._fields:
            raise ValueError(
                f"the batches are {'complex' if paired else 'real'}, but fields={self._fields}; "
                "give the model and the data the same `fields`"
            )
        if paired:
            clean, level = torch.cat([clean.real, clean.imag]), level.repeat(2, 1, 1, 1)
        noisy = clean + level * torch.empty_like(clean).normal_(generator=generator)
        with torch.autocast(self.device.type, torch.bfloat16, enabled=fast):
            estimate = self.network(noisy, level, paired)
        errors = (estimate - clean).square().mean((1, 2, 3))
        return errors.view(-1, len(sigma)).mean(0), sigma.square()

    def training_step(self, batch: Tensor, batch_idx: int) -> Tensor:
        key = ("train", self.global_step, self.global_rank)
        errors, variances = self._errors(batch, key, self._has_fast_bfloat16())
        # The floor keeps a blank crop, whose error can be nearly zero, from ruling the batch.
        return (errors / variances + 0.01).log().mean()

    def validation_step(self, batch: Tensor, batch_idx: int) -> None:
        errors, _ = self._errors(batch, ("val", batch_idx, self.global_rank), fast=False)
        psnr = -10 * errors.log10().mean()
        self.log("val_psnr", psnr, batch_size=len(errors), prog_bar=True, sync_dist=True)

    def configure_optimizers(self) -> Any:
        kernels = [pair for pair in self.network.named_parameters() if pair[1].requires_grad]
        # The tail writes the noise, which is small beside the features.
        groups = [
            {"params": [k for name, k in kernels if "tail" not in name]},
            {"params": [k for name, k in kernels if "tail" in name], "lr": self.learning_rate / 5},
        ]
        precision = torch.bfloat16 if self._has_fast_bfloat16() else self.dtype
        assert isinstance(precision, torch.dtype)
        optimizer = OrthogonalMomentum(groups, self.learning_rate, precision)
        steps = self.trainer.estimated_stepping_batches
        if not math.isfinite(steps):
            raise ValueError("the learning rate needs an end; set trainer.max_epochs or max_steps")

        def decay(step: int) -> float:
            return min((step + 1) / WARM_UP_STEPS, 1) * max(1 - step / max(steps, 1), 0)

        scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, decay)
        return {
            "optimizer": optimizer,
            "lr_scheduler": {"scheduler": scheduler, "interval": "step"},
        }

    def on_train_start(self) -> None:
        self.weights.parent.mkdir(parents=True, exist_ok=True)  # fail now, not after an hour

    def on_train_end(self) -> None:
        if self.trainer.is_global_zero:
            self.network.save(self.weights)
            self.print(f"Weights: {self.weights}")
