"""A support that is found during the reconstruction."""

import dataclasses
import math

import torch
from torch import Tensor

from torchphase._arguments import fraction, positive, whole_number
from torchphase._tensors import power
from torchphase.operators.planes import blurred, resize_about_center
from torchphase.problem.base import Problem


@dataclasses.dataclass(frozen=True)
class ShrinkWrap:
    """Every few iterations, the support becomes the bright part of the blurred modulus.

    Marchesini et al., "X-ray image reconstruction from a diffraction pattern alone". Each pair
    below is (first, last), and the value moves between them over the first two thirds of the run.

    Args:
        threshold: keep the pixels above this share of the blurred maximum.
        area: keep this share of the signal's pixels instead, brightest first. This is more
            reliable, if the object's size is roughly known.
        blur: the Gaussian's standard deviation, in pixels.
        every: iterations between updates.
    """

    threshold: float = 0.15
    area: tuple[float, float] | None = None
    blur: tuple[float, float] = (3.0, 1.0)
    every: int = 20

    def __post_init__(self) -> None:
        fraction(positive(self.threshold, "threshold"), "threshold")
        whole_number(self.every, "every")
        for name in ("area", "blur"):
            pair = getattr(self, name)
            if pair is not None and (not isinstance(pair, tuple | list) or len(pair) != 2):
                raise ValueError(f"{name} must be a pair (first, last); got {pair!r}")
        for share in self.area or ():
            fraction(positive(share, "area"), "area")
        for width in self.blur:
            positive(width, "blur")

    def first_support(self, problem: Problem) -> Tensor | None:
        """For a single pattern, the extent of the autocorrelation, in the middle of the signal."""
        operator = problem.operator
        if not operator.traits().single_pattern:
            return None
        patterns = problem.intensity.joined().detach().unflatten(1, operator.measurement_shape)
        axes = tuple(range(1, patterns.ndim))
        autocorrelation = torch.fft.fftshift(torch.fft.ifftn(patterns, dim=axes), dim=axes)
        z = resize_about_center(autocorrelation, operator.signal_shape).flatten(1)
        # The autocorrelation is quadratic in the object, and so is its threshold.
        return self._bright_part(problem, z, 0.0, self.threshold**2)

    def support(self, problem: Problem, z: Tensor, elapsed: float) -> Tensor:
        """The support (B, n) of the signals when the share `elapsed` of the run is over."""
        return self._bright_part(problem, z.detach(), min(1.0, 1.5 * elapsed), self.threshold)

    def _bright_part(self, problem: Problem, z: Tensor, along: float, threshold: float) -> Tensor:
        shape = problem.operator.signal_shape
        width = self.blur[0] + along * (self.blur[1] - self.blur[0])
        smooth = blurred(power(z).sqrt().unflatten(1, shape), width).flatten(1)
        if self.area is None:
            # A larger support than this would let any data be fitted.
            count = min(problem.size, math.prod(problem.operator.measurement_shape) / 3)
        else:
            count = (self.area[0] + along * (self.area[1] - self.area[0])) * problem.size
        brightest = smooth.topk(math.ceil(count), dim=1).values
        cut = brightest[:, -1:]
        return smooth >= (cut if self.area else torch.maximum(cut, threshold * brightest[:, :1]))
