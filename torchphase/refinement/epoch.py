"""What the epochs of scans and of LED arrays share: the loss of a batch, and the way back to x."""

import torch
from torch import Tensor

from torchphase._iterative import largest_eigenvalue
from torchphase._tensors import derived_seed, dot, make_generator, power, random_normal, ratio, root
from torchphase.operators.base import field_shape, floored_inverse
from torchphase.operators.readout import Readout
from torchphase.operators.row_blocks import NORM_STEPS
from torchphase.operators.scanning import FEWEST_RUNS
from torchphase.refinement.joint import JointProblem
from torchphase.solvers.amplitude_loss import noise_level

# The residual costs a fifth of a batch, so its ratio to the loss is measured on one in so many.
SAMPLING_INTERVAL = 4


class Epoch:
    """Visits every frame, and edits the problem's operator in place.

    The loss is ½ Σ (√(counts + b) − √(y + b))², where b follows the noise.

    Args:
        index: the number of epochs before this one.
        scale: a factor on all the steps.
        residual: (1, B), before this epoch.

    Attributes:
        fits: the quantities that it can fit with x.
    """

    fits: tuple[str, ...]
    # Frames in a batch: few on a CPU, whose cache holds them, and enough to keep a device busy.
    _cpu_batch, _accelerator_batch = 8, 128

    def __init__(self, problem: JointProblem, index: int, scale: float, residual: Tensor) -> None:
        operator = problem.operator
        self._problem, self._free, self._index, self._scale = problem, problem.names, index, scale
        self._level = noise_level(problem, residual.T.square() * problem.count) + problem.floor
        self._scan, self._mask, self._rest = operator._scan_path
        self._readout = operator.detector_stage() or Readout(operator.measurement_shape)
        self._count = count = operator.measurement_shape[0]
        most = self._cpu_batch if residual.is_cpu else self._accelerator_batch
        self._size = max(1, min(most, count // FEWEST_RUNS))
        self._generator = make_generator(derived_seed(problem.seed, index), "epoch")
        # The plain misfit of some batches; the loss of the same ones, and of all.
        self._squares = residual.new_zeros(3, *self._level.shape)
        self._batch = 0
        self._shares: Tensor | None = None  # (J,): of a frame in each visit, if it has several

    def run(self, z: Tensor, light: Tensor) -> Tensor:
        """Edit the normalised signals (B, n). Returns the squared misfits (B, 1) that it met.

        `light` is `own_light`, from this epoch or an earlier one.
        """
        problem, mask = self._problem, self._mask
        x = z.unflatten(1, problem.operator.signal_shape)
        plane = x if mask is None else x * mask
        self._visit(plane, light)
        if mask is not None:
            change = (plane - x * mask) * mask.conj() * floored_inverse(power(mask))
            x += change if x.is_complex() else change.real
        z.copy_(problem.prior.project(z))
        plain, sampled, loss = problem.frames.team.sum(self._squares)
        return loss * ratio(plain, sampled)

    def own_light(self) -> Tensor:
        """How much light this process's frames put on each pixel of x."""
        raise NotImplementedError

    def _visit(self, x: Tensor, light: Tensor) -> None:
        """Edit x (B, H, W), as the scan itself takes it, and the free quantities."""
        raise NotImplementedError

    def _gain_of_the_rest(self) -> Tensor | float:
        """The most that the stages after the scan multiply a field's power by."""
        problem, rest = self._problem, self._rest
        if rest is None:
            return 1.0
        dtype = problem.precision.to_complex()
        wave = random_normal(field_shape(self._scan)[1:], dtype, problem.device, 0, "epochs")
        return largest_eigenvalue(lambda w: rest(rest(w), back=True), wave, NORM_STEPS)

    def _pull(self, rows: Tensor, y: Tensor, valid: Tensor | None, field: Tensor) -> Tensor:
        """The gradient of the loss in the scan's own field."""
        rest = self._rest
        if rest is None:
            return self._weighted(rows, y, valid, field).view_as(field)
        seen = rest(field.view(len(y), -1, *field_shape(self._scan)[1:]))
        back = rest(self._weighted(rows, y, valid, seen).view_as(seen), back=True)
        return back.reshape(field.shape)

    def _weighted(self, rows: Tensor, y: Tensor, valid: Tensor | None, field: Tensor) -> Tensor:
        """w·(1 − √((y + b)/(counts + b))), where y is (B, K, pixels)."""
        readout, flat = self._readout, field.flatten(1)
        light = self._detected(rows, readout.pool(power(flat)).view(y.shape))
        is_sampled, self._batch = not self._batch % SAMPLING_INTERVAL, self._batch + 1
        amplitude = root(y) if is_sampled else None
        measured = y.add_(self._level[..., None]).relu_().sqrt_()
        modulus = self._fit_gains(rows, light, self._modulus(rows, light), measured, valid)
        if amplitude is not None:
            plain = self._counts(rows, light).sqrt().sub_(amplitude)
            self._squares[0] += self._summed(rows, plain, valid)
        weight = torch.sub(modulus, measured, out=measured)
        self._squares[2 - is_sampled :] += self._summed(rows, weight, valid)
        weight.div_(modulus)
        if readout.response is not None:
            weight.mul_(self._at(readout.response > 0, rows))
        return self._problem.sweep.weighted(flat, weight.flatten(1), in_place=True)

    def _fit_gains(
        self, rows: Tensor, light: Tensor, modulus: Tensor, measured: Tensor, valid: Tensor | None
    ) -> Tensor:
        """If they are free, from √(y + b). The `light` may follow them; returns its modulus."""
        raise NotImplementedError

    def _detected(self, rows: Tensor, light: Tensor) -> Tensor:
        """The pooled power times the detector's response, in its memory."""
        response = self._readout.response
        return light if response is None else light.mul_(self._at(response, rows))

    def _counts(self, rows: Tensor, light: Tensor) -> Tensor:
        if (background := self._readout.background) is None:
            return light
        added = self._at(background, rows) / self._problem.scale[..., None].square()
        return (light + added).relu_()

    def _modulus(self, rows: Tensor, light: Tensor) -> Tensor:
        """√(counts + b)."""
        return (self._counts(rows, light) + self._level[..., None]).sqrt_()

    def _at(self, values: Tensor, rows: Tensor) -> Tensor:
        """What broadcasts to the measurements, for some frames: (K or 1, pixels or 1)."""
        shape = self._readout.measurement_shape
        values = values.view(*[1] * (len(shape) - values.ndim), *values.shape)
        values = values[rows] if len(values) > 1 else values
        return (values if values[0].numel() == 1 else values.expand(-1, *shape[1:])).flatten(1)

    def _summed(self, rows: Tensor, misfit: Tensor, valid: Tensor | None) -> Tensor:
        """Its squares for each sample, (B, 1). The misfit becomes zero at invalid pixels."""
        misfit = misfit if valid is None else misfit.mul_(valid)
        if self._shares is None:
            return dot(misfit.flatten(1), misfit.flatten(1))
        return (misfit.square().sum(2) * self._shares[rows]).sum(1, keepdim=True)
