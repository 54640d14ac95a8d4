"""The LightningModule."""

import contextlib
import dataclasses
import inspect
import math
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Self

import lightning
import torch
from torch import Tensor

from torchphase._arguments import one_of, positive
from torchphase._tensors import derived_seed, make_generator
from torchphase.io.checkpoints import RECORD_KEY, make_record, read_checkpoint, restore
from torchphase.io.guards import check_version
from torchphase.io.photographs import write_image
from torchphase.io.problems import StoredProblem
from torchphase.metrics import psnr, relative_error
from torchphase.noise import Noise
from torchphase.operators.base import Operator
from torchphase.operators.coded_diffraction import CodedDiffraction
from torchphase.priors.constraints import Support
from torchphase.reconstruction.result import ReconstructionWarning, Result
from torchphase.solvers.base import Solver, with_prior
from torchphase.solvers.schedule import Schedule
from torchphase.training.distributed import average_complex_gradients, complex_broadcasts
from torchphase.training.items import Item
from torchphase.training.scores import residual, split_pixels

LOSSES = ("log_error", "error", "squared_error", "residual", "held_out")
SAMPLE_PICTURES = 4


class PhaseRetrievalModule(lightning.LightningModule):
    """Trains, scores and runs a solver.

    A batch is a tensor of true signals, (B, *signal_shape), which is measured on the device, or
    comes from `ImageData` or `MeasurementData`. Logs `loss`, `residual` and, given a truth, `error`
    and `psnr`, each after `train_`, `val_` or `test_`.

    Args:
        solver: the network. Predicting needs none, and then uses the default of `reconstruct`.
        operator: measures the signals; its parameters are trained too. A stored problem that has
            an operator uses its own.
        noise: added to simulated measurements: new at each training step, and fixed otherwise.
        loss: the mean "log_error", "error" or "squared_error" of `relative_error`, or the log of
            the "residual", which is used wherever there is no truth. "held_out" hides a tenth of
            the pixels from the solver and takes their residual. It needs no truth either, and
            unlike the plain residual it can train a prior.
        learning_rate: Adam's, for steps, thresholds and the operator. It falls along a cosine.
            For a length in metres it is a share of that length.
        prior_learning_rate: Adam's, for the weights of the prior.
        seed: for the noise and the fresh masks.
        fresh_masks: measure each training sample through masks of its own, so that the solver
            cannot fit one set. Their entries are drawn independently from those of the operator's
            masks. Validation, testing and predicting use the operator itself.
    """

    fresh_masks = False  # for modules that were pickled before it existed
    _has_reported = False
    _while_fitting: contextlib.ExitStack | None = None

    def __init__(
        self,
        solver: Solver | None = None,
        operator: Operator | None = None,
        noise: Noise | None = None,
        loss: str = "log_error",
        learning_rate: float = 0.03,
        prior_learning_rate: float = 0.002,
        seed: int = 0,
        fresh_masks: bool = False,
    ) -> None:
        super().__init__()
        self.solver, self.operator, self.noise = solver, operator, noise
        self.loss = one_of(loss, "loss", LOSSES)
        self.learning_rate = positive(learning_rate, "learning_rate")
        self.prior_learning_rate = positive(prior_learning_rate, "prior_learning_rate")
        self.seed, self.fresh_masks = seed, fresh_masks

    def forward(self, y: Tensor, valid: Tensor | None = None) -> Tensor:
        """The solver's estimate for intensities measured with this module's operator."""
        return self._solver()(y, self._operator(), valid=valid)

    def _solver(self) -> Solver[Any]:
        if self.solver is None:
            raise ValueError("the model has no solver; set model.solver")
        return self.solver

    def _operator(self) -> Operator:
        if self.operator is None:
            raise ValueError("the model has no operator to measure with; set model.operator")
        return self.operator

    def setup(self, stage: str) -> None:
        if str(self.trainer.precision) not in ("32-true", "64-true"):
            raise ValueError(
                f"precision {self.trainer.precision} is refused: half precision has no complex FFT "
                "of general size and too few digits for the residual; use 32-true or 64-true"
            )
        if stage == "fit" and self.trainer.world_size > 1:
            self._while_fitting = contextlib.ExitStack()
            self._while_fitting.enter_context(complex_broadcasts())

    def on_fit_start(self) -> None:
        average_complex_gradients(self.trainer.strategy.model)

    def teardown(self, stage: str) -> None:
        if self._while_fitting is not None:
            self._while_fitting.close()
            self._while_fitting = None

    def configure_gradient_clipping(
        self,
        optimizer: Any,
        gradient_clip_val: float | None = None,
        gradient_clip_algorithm: str | None = None,
    ) -> None:
        """By value, the real and the imaginary part of a complex gradient are clipped apart."""
        if not gradient_clip_val or gradient_clip_algorithm != "value":
            return self.clip_gradients(optimizer, gradient_clip_val, gradient_clip_algorithm)
        for parameter in self.parameters():
            if (gradient := parameter.grad) is not None:
                parameter.grad = gradient = gradient.resolve_conj()
                parts = torch.view_as_real(gradient) if gradient.is_complex() else gradient
                parts.clamp_(-gradient_clip_val, gradient_clip_val)

    def _redrawn(self, samples: int, key: object) -> Operator:
        """An operator like this module's, with new masks for each sample."""
        operator = self._operator()
        if type(operator) is not CodedDiffraction or operator.batched:
            raise ValueError("fresh_masks needs a CodedDiffraction with one set of masks to copy")
        if operator.masks.requires_grad:
            raise ValueError(
                "trainable masks cannot be learned while fresh_masks replaces them; choose one"
            )
        entries = operator.transmission().flatten(1).expand(samples, -1, -1)
        generator = make_generator(derived_seed(self.seed, key), "fresh masks", entries.device)
        picks = torch.randint(
            entries.shape[-1], entries.shape, generator=generator, device=entries.device
        )
        masks = entries.gather(-1, picks).unflatten(-1, operator.signal_shape)
        return CodedDiffraction(masks, batched=True)

    def _problem(self, batch: Tensor | Item, key: object, fresh: bool = False) -> StoredProblem:
        """The batch as measurements, simulated if it holds only signals."""
        if isinstance(batch, list | tuple):
            batch = batch[0]  # a TensorDataset, or torchvision's (image, label)
        if isinstance(batch, Item) and batch.problem is not None:
            if fresh:
                raise ValueError("fresh_masks needs signals to measure, not stored measurements")
            problem = batch.problem
            operator = self._operator() if batch.shares_operator else problem.operator
            return dataclasses.replace(problem, operator=operator)
        x = batch.signals if isinstance(batch, Item) else batch
        assert x is not None
        operator = self._operator()
        if fresh:
            x = x.reshape(-1, *x.shape[-len(operator.signal_shape) :])
            operator = self._redrawn(len(x), key)
        y = operator.measure(x)
        if self.noise is not None:
            seed = derived_seed(self.seed, key)
            y = self.noise(y, ndim=len(operator.measurement_shape), seed=seed)
        return StoredProblem(y=y, operator=operator, truth=x)

    def _score(self, problem: StoredProblem, stage: str, key: object) -> tuple[Tensor, Tensor]:
        """The loss and the estimate. The scores are logged on the way."""
        solver = self._solver()
        if problem.support is not None:
            solver = with_prior(solver, Support(problem.support))
        seen, hidden = problem.valid, None
        if self.loss == "held_out":
            seen, hidden = split_pixels(problem, derived_seed(self.seed, key))
        estimate = solver(problem.y, problem.operator, valid=seen)
        ndim = len(problem.operator.signal_shape)
        truth = problem.truth
        by_residual = truth is None or self.loss in ("residual", "held_out")
        scores = {}
        if by_residual or stage != "train":
            scores["residual"] = residual(problem, estimate, problem.valid)
        if truth is not None:
            scores["error"] = relative_error(estimate, truth, ndim)
            scores["psnr"] = psnr(estimate.detach(), truth, ndim)
        miss = scores["residual" if by_residual else "error"]
        if hidden is not None:
            miss = scores["held_out"] = residual(problem, estimate, hidden)
        if by_residual or self.loss == "log_error":
            scores["loss"] = (miss + torch.finfo(miss.dtype).eps).log()
        else:
            scores["loss"] = miss if self.loss == "error" else miss.square()
        for name, values in scores.items():
            self.log(
                f"{stage}_{name}",
                values.detach().mean(),
                batch_size=values.numel(),
                prog_bar=name == ("residual" if truth is None else "error"),
                sync_dist=stage != "train",
            )
        return scores["loss"].mean(), estimate

    def training_step(self, batch: Tensor | Item, batch_idx: int) -> Tensor:
        key = ("train", self.current_epoch, batch_idx, self.global_rank)
        problem = self._problem(batch, key, self.fresh_masks)
        if isinstance(batch, Item) and problem.operator is not self.operator:
            self._report_idle_operator(batch.name)
        return self._score(problem, "train", key)[0]

    def _report_idle_operator(self, name: str) -> None:
        """Say that a trainable operator gets no gradient from a file with its own."""
        if self.operator is None or not _is_trainable(self.operator):
            return
        reason = (
            "the model's operator is not trained on files that hold their own, such as "
            f"{name}; set data.use_model_operator to learn it from them, or freeze it"
        )
        if not _is_trainable(self._solver()):
            raise ValueError(reason)
        if not self._has_reported:
            self._has_reported = True
            warnings.warn(reason, stacklevel=2)

    def validation_step(self, batch: Tensor | Item, batch_idx: int) -> None:
        self._evaluate(batch, batch_idx, "val")

    def test_step(self, batch: Tensor | Item, batch_idx: int) -> None:
        self._evaluate(batch, batch_idx, "test")

    def _evaluate(self, batch: Tensor | Item, index: int, stage: str) -> None:
        key = (stage, index, self.global_rank)
        problem = self._problem(batch, key)
        _, estimate = self._score(problem, stage, key)
        if index == 0 and not self.trainer.sanity_checking and self.logger is not None:
            self._show(problem, estimate, stage)

    def _show(self, problem: StoredProblem, estimate: Tensor, stage: str) -> None:
        """Write a few estimates, above their truths, beside the logs."""
        folder = self.trainer.log_dir  # every process must ask, as the answer is broadcast
        if folder is None or not self.trainer.is_global_zero:
            return
        shape = problem.operator.signal_shape
        if len(shape) != 2:
            return
        rows = [estimate] if problem.truth is None else [estimate, problem.truth]
        strips = [row.reshape(-1, *shape)[:SAMPLE_PICTURES].abs().unbind() for row in rows]
        sheet = torch.cat([torch.cat(strip, dim=1) for strip in strips])
        path = Path(folder) / "samples" / f"{stage}-step{self.global_step}.png"
        write_image(path, sheet, overwrite=True)
        add_image = getattr(getattr(self.logger, "experiment", None), "add_image", None)
        if add_image is not None:
            add_image(f"{stage}_samples", (sheet / sheet.max())[None], self.global_step)

    def predict_step(self, batch: Tensor | Item, batch_idx: int) -> Result | None:
        """Run `reconstruct`. An item that cannot be solved keeps the reason and gives None."""
        if not isinstance(batch, Item):
            return self._problem(batch, ("predict", batch_idx)).reconstruct(self.solver)
        if batch.failure is not None or batch.skipped:
            return None
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", ReconstructionWarning)  # the result holds them
                return self._problem(batch, batch.name).reconstruct(self.solver, seed=self.seed)
        except ValueError as error:
            batch.failure = str(error)
            return None

    def configure_optimizers(self) -> Any:
        solver = self._solver()
        schedules = [m for m in solver.modules() if isinstance(m, Schedule)]
        quick = [p for m in (*schedules, self.operator) if m is not None for p in m.parameters()]
        rest = [p for p in self.parameters() if all(p is not q for q in quick)]
        lengths = _lengths(self.operator)
        rates = [([p for p in quick if all(p is not q for q in lengths)], self.learning_rate)]
        rates += [(rest, self.prior_learning_rate)]
        # Adam's steps have the size of its rate, and a length in metres is far smaller than one.
        rates += [
            ([p], self.learning_rate * float(p.detach().abs().mean() or 1e-6)) for p in lengths
        ]
        groups = [
            {"params": [p for p in parameters if p.requires_grad], "lr": rate}
            for parameters, rate in rates
            if any(p.requires_grad for p in parameters)
        ]
        if not groups:
            raise ValueError(
                "there is nothing to train; give the solver learnable=True or a prior with "
                "weights, or the operator trainable=True"
            )
        optimizer = torch.optim.Adam(groups)
        steps = self.trainer.estimated_stepping_batches

        def decay(step: int) -> float:
            return 0.51 + 0.49 * math.cos(math.pi * min(step / max(steps, 1), 1))

        scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, decay)
        return {
            "optimizer": optimizer,
            "lr_scheduler": {"scheduler": scheduler, "interval": "step"},
        }

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[RECORD_KEY] = make_record({name: getattr(self, name) for name in _STORED})

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Parts that this module was not given come from the checkpoint."""
        if RECORD_KEY not in checkpoint:
            return
        check_version("the checkpoint", checkpoint[RECORD_KEY].get("format_version"))
        for name in ("solver", "operator"):
            if getattr(self, name) is None:
                setattr(self, name, restore(checkpoint, name))
        ours, stored = (
            {key: getattr(value, "shape", None) for key, value in state.items()}
            for state in (self.state_dict(), checkpoint["state_dict"])
        )
        for key in sorted(ours.keys() | stored.keys()) if self.strict_loading else ():
            if ours.get(key) != stored.get(key):
                raise ValueError(
                    f"the checkpoint does not fit the model: {key} is {stored.get(key)} there and "
                    f"{ours.get(key)} here; use the config.yaml that was saved beside it"
                )

    @classmethod
    def load_from_checkpoint(  # type: ignore[override]
        cls, checkpoint_path: str | Path, *, classes: Sequence[Any] = (), **overrides: Any
    ) -> Self:
        """The stored module, on the CPU. See `load_solver` for `classes`."""
        content = read_checkpoint(checkpoint_path)
        location = overrides.pop("map_location", None)
        overrides.pop("weights_only", None)  # it always is
        names = content[RECORD_KEY].keys() & _STORED
        stored = {name: restore(content, name, classes) for name in names - overrides.keys()}
        return cls(**stored, **overrides).to(location or "cpu")


# A checkpoint holds each argument of the constructor.
_STORED = tuple(inspect.signature(PhaseRetrievalModule).parameters)


def _is_trainable(module: torch.nn.Module) -> bool:
    return any(parameter.requires_grad for parameter in module.parameters())


def _lengths(operator: Operator | None) -> list[torch.nn.Parameter]:
    """The parameters that are in metres."""
    parts = [] if operator is None else operator.modules()
    return [
        parameter
        for part in parts
        for name, parameter in part.named_parameters(recurse=False)
        if name in ("wavelength", "pixel_size", "distances", "defocus")
    ]
