"""How the distances and the shifts of a stack of holograms are fitted."""

from typing import Any

import torch
from torch import Tensor, nn

from torchphase.operators.lengths import as_double
from torchphase.operators.propagation.transfer import transfer_function
from torchphase.operators.refinable import Refinable


class Distances(Refinable):
    """The distances of a `Propagation`."""

    def __init__(self, owner: nn.Module) -> None:
        super().__init__(owner, "distances", unit="m")
        distances = self.read().detach().flatten()
        spread = distances.max() - distances.min() if len(distances) > 1 else distances.abs()[0]
        depth_of_field = min(self.owner.signal_pixel_size) ** 2 / float(self.owner.wavelength)
        self.reach = max(0.05 * float(spread), depth_of_field)

    def fix_gauge(self, x: Tensor, before: Tensor, is_free: bool) -> Tensor:
        """The mean distance stays what it was, since x can take up any common change."""
        if not (is_free and self.owner.is_periodic):
            return x
        drift = (self.read() - before).mean()
        self.write(self.read() - drift)
        return _carried(self.owner, x, as_double(drift)[None], None)


class Shifts(Refinable):
    """The displacement of each frame of a `Propagation`."""

    jumps = True

    def read(self) -> Tensor:
        if self.owner.shifts is not None:
            return self.owner.shifts
        shape = len(self.owner.distances), len(self.owner.signal_shape)
        return torch.zeros(shape, dtype=torch.float64, device="cpu")

    def fix_gauge(self, x: Tensor, before: Tensor, is_free: bool) -> Tensor:
        """The mean shift stays what it was, since x can take up any common one."""
        if not (is_free and self.owner.is_periodic):
            return x
        drift = (self.read() - before).mean(0)
        self.write(self.read() - drift)
        return _carried(self.owner, x, as_double([0.0]), as_double(drift)[None])


def _carried(owner: Any, x: Tensor, distance: Tensor, shift: Tensor | None) -> Tensor:
    geometry = owner._geometry()._replace(distances=distance, shifts=shift)
    transfer = transfer_function(geometry, x.shape[1:], False, x.dtype, x.device)
    axes = tuple(range(1, x.ndim))
    return torch.fft.ifftn(torch.fft.fftn(x, dim=axes) * transfer, dim=axes)
