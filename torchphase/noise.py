"""Detector noise for simulations."""

import torch
from torch import Tensor, nn

from torchphase._arguments import fraction as checked_fraction
from torchphase._arguments import positive
from torchphase._tensors import ArrayLike, as_floating, make_generator, ratio, root


class Noise(nn.Module):
    """Corrupts intensities, on their own device and in their own units."""

    def forward(self, y: ArrayLike, *, ndim: int | None = None, seed: int | None = None) -> Tensor:
        """Return noisy intensities.

        Args:
            y: clean intensities.
            ndim: the last `ndim` axes are one sample, whose own mean sets relative noise levels.
                By default all of y is one sample.
            seed: None draws new noise at every call.
        """
        clean = as_floating(y, "y")
        if clean.is_complex():
            raise TypeError("y must be real intensities, got a complex array; use op.measure(x)")
        mean = clean.mean(tuple(range(-(ndim or clean.ndim), 0)), keepdim=True)
        return self.corrupt(clean, mean, make_generator(seed, type(self).__name__, clean.device))

    def corrupt(self, y: Tensor, mean: Tensor, generator: torch.Generator) -> Tensor:
        """Add the noise, given each sample's mean intensity."""
        raise NotImplementedError


class PoissonNoise(Noise):
    """Photon counting: Poisson(g·y)/g. Gradients pass as if there were no noise.

    Args:
        photons: the mean count per pixel, which sets g. If None, y is already in photons.
    """

    def __init__(self, photons: float | None = None) -> None:
        super().__init__()
        self.photons = None if photons is None else positive(photons, "photons")

    def corrupt(self, y: Tensor, mean: Tensor, generator: torch.Generator) -> Tensor:
        gain = torch.ones_like(mean) if self.photons is None else ratio(self.photons, mean.detach())
        counts = torch.poisson((y.detach() * gain).clamp_min(0), generator)
        return ratio(counts, gain) + (y - y.detach())


class GaussianNoise(Noise):
    """Read-out noise: y + σ·N(0, 1), which may be negative.

    Args:
        sigma: σ in the units of y, or in units of the mean intensity if `relative`.
        relative: see `sigma`.
    """

    def __init__(self, sigma: float, *, relative: bool = False) -> None:
        super().__init__()
        self.sigma = positive(sigma, "sigma", or_zero=True)
        self.relative = relative

    def corrupt(self, y: Tensor, mean: Tensor, generator: torch.Generator) -> Tensor:
        noise = torch.empty_like(y).normal_(std=1, generator=generator) * self.sigma
        return y + (noise * mean if self.relative else noise)


class ShotNoise(Noise):
    """max(y + α√y·N(0, 1), 0), a Gaussian model of photon noise with α² units per photon.

    Metzler, Schniter, Veeraraghavan and Baraniuk, "prDeep: robust phase retrieval with a flexible
    deep network", use it on images in 0–255.
    """

    def __init__(self, alpha: float) -> None:
        super().__init__()
        self.alpha = positive(alpha, "alpha", or_zero=True)

    def corrupt(self, y: Tensor, mean: Tensor, generator: torch.Generator) -> Tensor:
        noise = torch.empty_like(y).normal_(generator=generator)
        return (y + self.alpha * root(y) * noise).clamp_min(0)


class OutlierNoise(Noise):
    """Adds U(0, magnitude · mean(y)) to each pixel with probability `fraction`.

    For unit-variance rows mean(y) ≈ ‖x‖², the unit in which the papers give outlier sizes.
    """

    def __init__(self, fraction: float, magnitude: float = 10.0) -> None:
        super().__init__()
        self.fraction = checked_fraction(fraction, "fraction")
        self.magnitude = positive(magnitude, "magnitude", or_zero=True)

    def corrupt(self, y: Tensor, mean: Tensor, generator: torch.Generator) -> Tensor:
        hit = torch.empty_like(y).bernoulli_(self.fraction, generator=generator)
        return y + hit * torch.empty_like(y).uniform_(generator=generator) * self.magnitude * mean
