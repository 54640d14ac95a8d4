"""A pupil between the pixels of the spectrum.

A Fourier shift would make its hard edge ring. So the edge is evaluated where it falls, and only
the smooth factor inside it is interpolated, after it has been continued past the edge.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from torchphase._precision import full_precision
from torchphase._tensors import root, tracks_gradient
from torchphase.operators.propagation.transfer import defocus_turns

TAPS = 5  # on each axis: a cubic's four, for a shift of either sign
# In pixels: the edge's width for each pixel of a shift, and with no shift at all.
SOFTNESS, SHARPEST = 0.5, 1e-4
# The pixels around the aperture that a shift and the edge's width can reach.
MARGIN = 2


def shifted_lenses(
    box: tuple[int, ...],
    shifts: Tensor,
    radii: Tensor,
    sine: Tensor,
    waves: Tensor,
) -> Tensor:
    """The aperture's edge times the defocus, (K, 1, *box), moved by `shifts` (K, 2) in pixels.

    The edge is a step for whole shifts, and a narrow ramp between them. That makes it continuous in
    the direction, with a gradient, which is all that a clear pupil shows of the direction.

    Args:
        radii, sine: of the aperture, in pixels along each axis and as the numerical aperture.
        waves: the defocus in wavelengths.
    """
    is_defocused = tracks_gradient(waves) or waves != 0
    radii, sine, waves = (v.to(shifts.dtype).to(shifts.device) for v in (radii, sine, waves))
    down, across = (  # the squares of the sines over that of the aperture
        ((torch.arange(size, device=shifts.device) - size // 2 - shift[:, None]) / radius) ** 2
        for size, shift, radius in zip(box, shifts.T, radii, strict=True)
    )
    width = SOFTNESS * root(shifts.square().sum(1, keepdim=True)) + SHARPEST
    slope = radii.mean() / (2 * width)
    levels = 0.5 + SHARPEST / width + slope * (1 - down)
    passed = functional.hardtanh(levels[:, :, None] - (slope * across)[:, None], 0.0, 1.0)
    if is_defocused:
        squares = (down * sine**2)[:, :, None] + (across * sine**2)[:, None]
        angle = defocus_turns(2 * math.pi * waves, squares)
        passed = torch.complex(passed * angle.cos(), passed * angle.sin())
    return passed[:, None]


class Interpolation(NamedTuple):
    """The linear map from the values inside an aperture to those at shifted points of a box.

    Attributes:
        box: (h, w), about DC in the middle.
        near, far: flat indices for the box with room for the taps. Outside the aperture they are
            two pixels in line inside it, and a straight line through these gives the value.
    """

    box: tuple[int, ...]
    near: Tensor
    far: Tensor

    @staticmethod
    def of(
        inside: Tensor, radii: Tensor, box: tuple[int, ...], device: torch.device
    ) -> "Interpolation":
        """For an aperture (h, w) with these radii in pixels, both on the host."""
        lines = [torch.arange(n + TAPS - 1, device="cpu") - n // 2 - TAPS // 2 for n in box]
        points, last = torch.cartesian_prod(*lines), torch.tensor(inside.shape, device="cpu") - 1

        def flat(places: Tensor) -> Tensor:
            rows, columns = (places + (last + 1) // 2).clamp(0 * last, last).unbind(1)
            return rows * inside.shape[1] + columns

        pulled = (points / (points / radii).norm(dim=1, keepdim=True).clamp_min(1 + 1e-9)).long()
        near = torch.where(inside.flatten()[flat(points), None], points, pulled)
        return Interpolation(box, flat(near).to(device), flat(2 * near - points).to(device))

    def _slopes(self, pupil: Tensor) -> Tensor:
        """False where the line would meet a stop, as in a pupil narrower than its aperture."""
        lit = pupil.detach().flatten(1) != 0
        return lit[:, self.near] & lit[:, self.far]

    def forward(self, pupil: Tensor, shifts: Tensor) -> Tensor:
        """Modes (M, H, W), zero outside the aperture, moved by (K, 2) pixels: (K, M, *box)."""
        near, far = (pupil.flatten(1).index_select(1, index) for index in (self.near, self.far))
        wide = near + (near - far) * self._slopes(pupil)
        wide = wide.view(len(pupil), *(n + TAPS - 1 for n in self.box))
        taps = wide.unfold(1, self.box[0], 1).unfold(2, self.box[1], 1).movedim(0, 2)
        with full_precision(pupil.device):
            pairs = _weights(shifts) @ torch.view_as_real(taps.flatten(0, 1).flatten(1)).flatten(1)
        return torch.view_as_complex(pairs.view(len(shifts), -1, *self.box, 2))


def _weights(shifts: Tensor) -> Tensor:
    """(K, TAPS²). Keys, "Cubic convolution interpolation for digital image processing"."""
    offsets = torch.arange(TAPS, dtype=shifts.dtype, device=shifts.device) - TAPS // 2
    t = (offsets + shifts.clamp(-1, 1)[:, :, None]).abs().clamp_max(2)
    cubic = torch.where(t < 1, 1 + t**2 * (1.5 * t - 2.5), 0.5 * (1 - t) * (2 - t) ** 2)
    return (cubic[:, 0, :, None] * cubic[:, 1, None, :]).flatten(1)
