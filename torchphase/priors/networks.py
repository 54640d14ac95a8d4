"""Neural networks as priors for 2-D signals."""

import inspect
import itertools
from collections.abc import Callable
from pathlib import Path

import torch
from torch import Tensor, nn
from torch.nn import functional

from torchphase._arguments import positive, whole_number
from torchphase._tensors import ArrayLike, as_floating, is_readable, make_generator, ratio, root
from torchphase.priors.unet import NoiseNetwork

SHIPPED_WEIGHTS = Path(__file__).with_name("image_prior.npz")
# The network has not seen noise below this share of a picture's standard deviation.
FAINTEST_NOISE = 0.015


def _require_images(module: nn.Module, x: Tensor) -> None:
    if x.ndim < 3:
        raise ValueError(
            f"{type(module).__name__} takes a batch of 2-D signals (B, H, W); got {tuple(x.shape)}"
        )


def needs_sigma(function: Callable[..., Tensor]) -> bool:
    """Whether a function or module cannot be called without a second argument."""
    try:
        signature = inspect.signature(getattr(function, "forward", function))
    except (TypeError, ValueError):  # some built-in functions have no signature
        return False
    positional = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)
    required = [p for p in signature.parameters.values() if p.default is p.empty]
    return sum(parameter.kind in positional for parameter in required) == 2


def _planes(x: Tensor) -> Tensor:
    """(N, 1, H, W): the real pictures in x, with any imaginary parts after all the real ones."""
    return (torch.stack([x.real, x.imag]) if x.is_complex() else x).reshape(-1, 1, *x.shape[-2:])


def _joined(planes: Tensor, x: Tensor) -> Tensor:
    """The inverse of `_planes`."""
    return torch.complex(*planes.reshape(2, *x.shape)) if x.is_complex() else planes.view(x.shape)


def _levels(sigma: Tensor | float, x: Tensor) -> Tensor:
    """(N, 1, 1, 1): σ for each of the `_planes`, from one number or one for each leading index."""
    if not isinstance(sigma, Tensor):
        sigma = x.real.new_full((), positive(sigma, "sigma", or_zero=True))
    leading = x.shape[:-2]
    shape = (*sigma.shape, *[1] * x.ndim)[: len(leading)]
    fits = all(size in (1, wanted) for size, wanted in zip(shape, leading, strict=True))
    if not fits or sigma.numel() != torch.Size(shape).numel():
        raise ValueError(
            f"sigma must be one number, or one for each picture of x, {tuple(leading)}; got "
            f"{tuple(sigma.shape)}"
        )
    levels = sigma.to(x.device, x.real.dtype).reshape(shape).expand(1 + x.is_complex(), *leading)
    return levels.reshape(-1, 1, 1, 1)


def visible_noise(planes: Tensor) -> Tensor:
    """σ from the median of the finest diagonal detail, (N, 1, 1, 1); zero for a single line."""
    detail = planes.diff(dim=-1).diff(dim=-2).abs().flatten(1)
    if not detail.shape[1]:
        return planes.new_zeros(len(planes), 1, 1, 1)
    return detail.sort(1).values[:, detail.shape[1] // 2].view(-1, 1, 1, 1) / (2 * 0.6745)


def _is_white_noise(detail: Tensor, level: Tensor) -> Tensor:
    """Whether planes of mean zero vary by about σ, and their block means by no more than chance."""
    variance = detail.square().mean((-2, -1), keepdim=True)
    is_noise = (variance < 1.2 * level.square()) & (min(detail.shape[-2:]) >= 32)
    for side in (side for side in (2, 4, 8, 16) if 2 * side <= min(detail.shape[-2:])):
        means = functional.avg_pool2d(detail, side)
        chance = 1 + 4 * (2 / means[0].numel()) ** 0.5
        is_noise &= side**2 * means.square().mean((-2, -1), keepdim=True) < chance * variance
    return is_noise


class Denoiser(nn.Module):
    """Adapts D(x) or D(x, sigma), for real images (N, 1, H, W), to be a prior.

    Args:
        network: any image-to-image module or function.
        peak: the signal value that the network should see as 1, such as 255.
        takes_sigma: pass the noise's standard deviation too, as (N, 1, 1, 1) in the network's
            units. By default that is done if the network requires a second argument.
        keep_phase: True denoises the real and imaginary parts as two images, and False drops the
            imaginary part. By default a network that takes σ keeps it. Any other drops it, and
            `reconstruct` then tries keeping it too, or says that it cannot tell.
    """

    # For modules that were pickled before these existed.
    takes_sigma: bool = False
    keep_phase: bool | None = None

    def __init__(
        self,
        network: Callable[..., Tensor],
        peak: float = 1.0,
        *,
        takes_sigma: bool | None = None,
        keep_phase: bool | None = None,
    ) -> None:
        super().__init__()
        if not callable(network) or isinstance(network, type):
            raise TypeError(f"network must be a module instance or a function; got {network!r}")
        self.network = network
        self.peak = positive(peak, "peak")
        self.takes_sigma = needs_sigma(network) if takes_sigma is None else takes_sigma
        self.keep_phase = True if keep_phase is None and self.takes_sigma else keep_phase

    def forward(self, x: Tensor, sigma: Tensor | float | None = None) -> Tensor:
        """x is (B, ..., H, W). Without σ, a network that needs it is told what x shows."""
        _require_images(self, x)
        x = x if self.keep_phase else x.real
        images = _planes(x) / self.peak
        inputs = [images]
        if self.takes_sigma:
            inputs += [visible_noise(images) if sigma is None else _levels(sigma, x) / self.peak]
        dtype = next(self.parameters(), images).dtype
        clean = self.network(*(tensor.to(dtype) for tensor in inputs))
        if not isinstance(clean, Tensor) or clean.numel() != images.numel():
            raise ValueError(
                f"a denoiser must return a tensor of the shape it is given, {tuple(images.shape)}; "
                f"got {getattr(clean, 'shape', type(clean).__name__)}"
            )
        return _joined(clean.to(images.dtype).reshape(images.shape), x) * self.peak


class ImagePrior(nn.Module):
    """The trained denoiser that ships with the package: the signal looks like a picture.

    D(x, σ) estimates a picture from x = picture + σ·N(0, 1). It has no scale or offset, so
    D(c·x + b, c·σ) = c·D(x, σ) + b for c > 0, and D(x, 0) = x. Colours are denoised one by
    one, and so are real and imaginary parts unless `jointly`. It was trained on generated shapes
    and textures only. Like any prior it can invent detail that the data does not hold.

    Args:
        weights: a file from `save` or from `configs/denoiser.yaml`, in place of ours.
        trainable: let training tune the network to a kind of object.
    """

    takes_sigma = True
    trainable = False
    _added_arguments = ("trainable",)

    def __init__(self, *, weights: str | Path | None = None, trainable: bool = False) -> None:
        super().__init__()
        self.network, self.trainable = NoiseNetwork().requires_grad_(trainable), trainable
        self.network.load(SHIPPED_WEIGHTS if weights is None else weights)

    def save(self, path: str | Path) -> None:
        """Write the weights as a .npz file, for `ImagePrior(weights=path)` and `--prior`."""
        self.network.save(path)

    def forward(
        self,
        x: ArrayLike,
        sigma: Tensor | float | None = None,
        *,
        jointly: bool = False,
        skip_noise: bool = False,
    ) -> Tensor:
        """Denoise real or complex pictures (..., H, W).

        Args:
            sigma: the standard deviation of each real part, in the units of x: one number, or one
                for each leading index. By default it is judged from the finest detail.
            jointly: denoise the two parts of a complex field together, as most solvers do. They
                share their outlines, so each tells of the other.
            skip_noise: give a plane that holds only noise its mean, without running the network.
                That halves the time for a real object in a complex x.
        """
        x = as_floating(x, "x")
        if x.ndim < 2:
            raise ValueError(f"ImagePrior takes pictures (..., H, W); got {tuple(x.shape)}")
        planes = _planes(x)
        level = visible_noise(planes) if sigma is None else _levels(sigma, x)
        detail = planes - planes.mean((-2, -1), keepdim=True)
        # The network has no scale, so this only keeps squares within the range of the type.
        peak = torch.maximum(detail.abs().amax((-2, -1), keepdim=True), level).detach()
        detail, level = ratio(detail, peak), ratio(level, peak)
        contrast = root(detail.square().mean((-2, -1), keepdim=True))
        known = torch.maximum(level, FAINTEST_NOISE * contrast)
        is_noise, jointly = torch.zeros_like(level, dtype=torch.bool), jointly and x.is_complex()
        if jointly or skip_noise:
            is_noise = _is_white_noise(detail.detach(), level.detach())
        # Beside a bright part, faint noise in the other would be out of the network's range.
        is_paired = (~is_noise & (level >= known) & jointly).view(1 + jointly, -1).all(0)
        is_paired = is_paired.repeat(1 + jointly).view_as(level)
        cleaned = self._cleaned(~is_paired & ~(is_noise & skip_noise), detail, known)
        if jointly:
            unit = ratio(peak, torch.maximum(peak, peak.roll(len(peak) // 2, 0)))
            both = self._cleaned(is_paired, detail * unit, known * unit, paired=True)
            cleaned = cleaned + ratio(both, unit)
        # Faint noise moves the posterior mean in proportion to σ² (Tweedie's formula).
        noise = (detail - cleaned) * ratio(level, known).square()
        return _joined(planes - noise * peak, x)

    def _cleaned(
        self, is_chosen: Tensor, detail: Tensor, level: Tensor, paired: bool = False
    ) -> Tensor:
        """The network's estimate of the chosen planes, and zero for the others."""
        # Asking a device which they are would make the host wait.
        if not is_readable(is_chosen) or is_chosen.all():
            return self.network(detail, level, paired) * is_chosen
        rows, cleaned = is_chosen.flatten(), 0 * detail
        if rows.any():
            cleaned[rows] = self.network(detail[rows], level[rows], paired)
        return cleaned


class ConvolutionalPrior(nn.Module):
    """x + CNN(x), small enough to train on a CPU, and the identity until it is trained.

    It has no biases, so f(c·x) = c·f(x) for c > 0 and it works at any brightness: Mohan,
    Kadkhodaie, Simoncelli and Fernandez-Granda, "Robust and interpretable blind image denoising
    via bias-free convolutional neural networks". Real and imaginary parts are two channels.

    Args:
        channels: the width of the hidden layers.
        depth: the number of 3×3 convolutions; their dilation rises and falls (1, 2, 3, 2, 1).
        seed: for the initial weights.
    """

    def __init__(self, channels: int = 16, depth: int = 5, *, seed: int = 0) -> None:
        super().__init__()
        self.channels = whole_number(channels, "channels")
        self.depth = whole_number(depth, "depth", minimum=2)
        self.seed = seed
        generator = make_generator(seed, "convolutional prior")
        self.kernels = nn.ParameterList()
        for inputs, outputs in itertools.pairwise([2, *[channels] * (depth - 1), 2]):
            kernel = torch.randn(outputs, inputs, 3, 3, generator=generator, device="cpu")
            last = len(self.kernels) == depth - 1
            self.kernels.append(kernel * (0 if last else (2 / (9 * inputs)) ** 0.5))

    def forward(self, x: Tensor) -> Tensor:
        _require_images(self, x)
        # The network sees only the detail, which is far smaller than the mean brightness.
        detail = (x - x.mean((-2, -1), keepdim=True)).reshape(-1, *x.shape[-2:])
        pairs = torch.view_as_real(detail.to(x.dtype.to_complex()))
        features = pairs.permute(0, 3, 1, 2)  # channels last, the fast layout
        for layer, kernel in enumerate(self.kernels):
            spacing = min(layer + 1, self.depth - layer)
            features = functional.conv2d(
                features.relu() if layer else features,
                kernel.to(pairs.dtype),
                padding=spacing,
                dilation=spacing,
            )
        real, imaginary = features.to(pairs.dtype).unbind(1)
        return x + (torch.complex(real, imaginary) if x.is_complex() else real).reshape(x.shape)
