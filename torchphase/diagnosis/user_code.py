"""A user's operator or prior that does something other than the solvers assume."""

import torch
from torch import Tensor

from torchphase._tensors import random_normal
from torchphase.diagnosis.evidence import Evidence, Finding, short_run
from torchphase.operators.adjoint_check import faults
from torchphase.operators.base import Operator
from torchphase.priors.combination import keeping_phase
from torchphase.reconstruction.recipes import phase_kept
from torchphase.solvers.lbfgs import AmplitudeLBFGS

# A share that rounding cannot explain.
BEYOND_ROUNDING = 1e-3


def operator_fault(evidence: Evidence) -> Finding | None:
    """A user's operator class is not linear, mixes samples or has a wrong adjoint."""
    operator, frames = evidence.operator, evidence.state.frames
    own = [part for part in operator.modules() if isinstance(part, Operator)]
    if all(type(part).__module__.startswith("torchphase.") for part in own):
        return None
    dtype = frames.dtype if operator.is_real else frames.dtype.to_complex()
    note = faults(operator, dtype, frames.device)
    return None if note is None else Finding(note)


def phase_dropped_unseen(evidence: Evidence) -> Finding | None:
    """A `Denoiser` makes the result real, and the data cannot show whether it is."""
    request = evidence.request
    if (
        request.operator.is_real
        or keeping_phase(request.solver.prior) is None
        or phase_kept(request)
    ):
        return None
    return Finding(
        "The Denoiser drops the imaginary part, and there are too few measurements to tell whether "
        "the object has one. Give it keep_phase=True, or add tp.Real() if the object is real."
    )


def prior_drops_the_phase(evidence: Evidence) -> Finding | None:
    """A soft prior returns a real signal, and the data fit twice as well without it."""
    residual = evidence.sample.residual
    if (
        not (evidence.request.prior.is_soft and evidence.z.is_complex())
        or residual < BEYOND_ROUNDING
    ):
        return None
    modulus = evidence.z.abs()
    ramp = torch.linspace(0, 2, modulus.shape[1], dtype=modulus.dtype, device=modulus.device)
    turned = _applied(evidence, (modulus + modulus.mean()) * torch.exp(1j * ramp))
    if turned.imag.norm() > BEYOND_ROUNDING * turned.real.norm():
        return None
    solver = AmplitudeLBFGS()
    if short_run(solver)(evidence.aside(solver, residual / 2)).residual > residual / 2:
        return None
    return Finding(
        "The prior returns a real signal, so it drops the phase, and the data call for one. Apply "
        "it to the real and the imaginary part, or leave it out."
    )


def prior_mixes_samples(evidence: Evidence) -> Finding | None:
    """What a soft prior makes of one sample depends on another."""
    if not evidence.request.prior.is_soft or len(evidence.state.frames) == 1:
        return None
    z = evidence.z
    noise = random_normal(z.shape, z.dtype, z.device, 0, "prior") * z.abs().mean()
    alone, again, beside = (_applied(evidence, z, other) for other in (z, z, 3 * noise))
    if (beside - alone).norm() <= BEYOND_ROUNDING * alone.norm() + 2 * (again - alone).norm():
        return None
    return Finding(
        "The prior mixes samples: its answer for one depends on the rest of the batch. Make it "
        "work along the first axis, or reconstruct one sample at a time."
    )


def _applied(evidence: Evidence, *rows: Tensor) -> Tensor:
    """The prior's answer for the first of some signals (1, n)."""
    scale = evidence.problem.scale.repeat(len(rows), 1)
    residual = torch.full_like(scale, evidence.sample.residual)
    return evidence.problem.prior.apply(torch.cat(rows), scale, residual)[:1]
