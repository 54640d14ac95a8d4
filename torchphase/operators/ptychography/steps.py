"""What `Ptychography.scan` returns: the operator taken apart, for a method of the user's own."""

from torch import Tensor

from torchphase.operators.scanning import Scanning


class ScanSteps:
    """The linear steps between object, exit waves and detector, for K positions and one mode."""

    def __init__(self, operator: Scanning, rows: slice) -> None:
        self._operator, self._run = operator, operator.run(rows)

    def shifted(self, probe: Tensor) -> Tensor:
        """A probe (h, w) at each position's fraction of a pixel, (K, h, w)."""
        return self._run.shift(probe).expand(len(self._run), 1, *probe.shape)[:, 0]

    def sum_unshifted(self, planes: Tensor) -> Tensor:
        """The adjoint of `shifted`."""
        return self._run.shift(planes.unsqueeze(-3), back=True).sum((-4, -3))

    def windows(self, x: Tensor) -> Tensor:
        """The object under each position, (..., K, h, w)."""
        return self._run.windows(x)

    def add_windows(self, windows: Tensor, total: Tensor | None) -> Tensor:
        """The adjoint of `windows`, added into `total`."""
        return self._run.add_windows(windows, total)

    def to_detector(self, waves: Tensor) -> Tensor:
        """The fields (..., K, *frame) of exit waves (..., K, h, w)."""
        field = self._operator._to_detector(self._run, waves.unsqueeze(-3))
        return field.reshape(*waves.shape[:-2], *self._operator.measurement_shape[1:])

    def from_detector(self, w: Tensor) -> Tensor:
        """The adjoint of `to_detector`."""
        one_mode = w.unsqueeze(-len(self._operator.measurement_shape))
        return self._operator._from_detector(self._run, one_mode).squeeze(-3)

    def forward(self, probes: Tensor, x: Tensor) -> Tensor:
        """The fields that the `shifted` probes make of x."""
        return self.to_detector(probes * self.windows(x))

    def add_adjoint(self, probes: Tensor, w: Tensor, total: Tensor | None) -> Tensor:
        """The adjoint of `forward`, added into `total`."""
        return self.add_windows(probes.conj() * self.from_detector(w), total)
