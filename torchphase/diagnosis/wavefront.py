"""What a fitted pupil says of the lens, how surely, and when it should not be believed."""

import math

import torch
from torch import Tensor
from torch.nn import functional

from torchphase._tensors import ratio
from torchphase.diagnosis.evidence import Evidence, Finding
from torchphase.diagnosis.uncertainty import POOR_PICTURE
from torchphase.operators.point_spread import DEGREE, zernike
from torchphase.problem.misfit import SMALL_SHARE
from torchphase.reconstruction.pupils import structured_misfit
from torchphase.reconstruction.result import Wavefront

TERMS = zernike.count_terms(DEGREE)


def measure_wavefront(evidence: Evidence) -> tuple[Wavefront, float]:
    """One sample's wavefront, and the relative error that noise leaves in its pupil."""
    lens, pupil = evidence.operator._point_spread, evidence.sample.x
    metres = lens._number("wavelength") / (2 * math.pi)
    coefficients, phase, weights = zernike.expand_phase(pupil, TERMS)
    # Tilt and defocus only say where the point is.
    focusing = lens._focusing(torch.tensor([metres], dtype=torch.float64, device="cpu")).detach()
    places = torch.cat([zernike.polynomials(len(pupil), 3), focusing / focusing.abs().max()])
    moves = zernike.fit_terms(phase.flatten(), weights.flatten(), places.flatten(1))
    phase, area = phase - torch.tensordot(moves, places, 1), zernike.disc(len(pupil))
    light = pupil.abs().cpu().double() * area
    variances = _variances(evidence)
    parts = {
        "coefficients": functional.pad(coefficients[1:], (1, 0)) * metres,
        "standard_errors": functional.pad(variances[1, 1:], (1, 0)).sqrt() * metres,
        "rms": ((weights * phase.square()).sum() / weights.sum()).sqrt() * metres,
        "strehl": (torch.polar(light, phase).sum().abs() / light.sum()).square(),
        "map": (phase * metres).where(weights > 0.5, math.nan),
    }
    placed = {name: own.to(pupil.real.dtype).to(pupil.device) for name, own in parts.items()}
    return Wavefront(**placed), min(float(variances[:, 1:].sum().sqrt()), math.sqrt(2))


def _variances(evidence: Evidence) -> Tensor:
    """(2, TERMS), for the terms of the log amplitude and of the phase in radians.

    Each pixel's own misfit stands for its noise, so the camera's gain need not be known: White, "A
    heteroskedasticity-consistent covariance matrix estimator and a direct test for
    heteroskedasticity".
    """
    problem, z, refined = evidence.problem, evidence.z, evidence.state.refined
    sweep, shape = problem.sweep, problem.operator.measurement_shape
    field = problem.field(z).stored()
    basis = zernike.polynomials(problem.operator.signal_shape[0], TERMS).flatten(1)
    turned = sweep.forward(1j * z).stored()
    shaping, turning = [], []
    for some in basis.to(problem.precision).to(problem.device).split(TERMS // DEGREE):
        change = sweep.forward(z * some).stored()
        shaping.append(2 * problem.light(field.values, change).joined())
        turning.append(-2 * problem.light(turned, change).joined())
    light = shaping[0][0].view(-1, *shape[-2:]) / 2
    others = {
        "background": lambda: torch.ones_like(light)[None],
        "gains": lambda: torch.eye(len(light)).to(light)[:, :, None, None] * light,
        "blur": lambda: sum(light.roll(s, a) - light for s in (1, -1) for a in (1, 2))[None],  # type: ignore[index]
    }
    columns = shaping + turning + [others[name]().flatten(1) for name in others if name in refined]
    counts, measured = field.power.joined(), problem.intensity.joined()
    weights = ratio(1, counts + evidence.sample.residual**2 + problem.headroom).sqrt()
    weights = weights if problem.valid is None else weights * problem.valid.joined()
    misses = (counts - measured) * weights
    curvature, scatter = torch.zeros(2, *[sum(map(len, columns))] * 2, device="cpu").double()
    for start in range(0, counts.shape[1], pixels := math.prod(shape[-2:])):
        frame = slice(start, start + pixels)
        jacobian = (
            (torch.cat([own[:, frame] for own in columns]) * weights[:, frame]).cpu().double()
        )
        curvature += jacobian @ jacobian.T
        scatter += (pulls := jacobian * misses[:, frame].cpu()) @ pulls.T
    # The ridge settles the global phase, and the brightness that the gains share with x.
    ridge = 1e-9 * curvature.diagonal() + 1e-12 * curvature[0, 0] + torch.finfo(z.dtype).tiny
    inverse = torch.linalg.inv(curvature + ridge.diag())
    return (inverse @ scatter @ inverse).diagonal()[: 2 * TERMS].view(2, TERMS).relu()


def poor_fit(evidence: Evidence) -> Finding | None:
    """The fitted spots differ from the measured ones by more than noise."""
    if not (share := structured_misfit(evidence.state)) > POOR_PICTURE:
        return None
    lens = evidence.operator._point_spread
    is_steep = lens._number("numerical_aperture") > lens._number("refractive_index") / 2
    steps = ["vectorial=True (--vectorial)"] * (is_steep and not lens.vectorial)
    steps += ["restarts=16 (--restarts 16), in case this is a local minimum"] * (
        evidence.request.restarts is None
    )
    return Finding(
        f"The model does not fit: the fitted spots miss {share:.0%} of the frames' contrast, which "
        "is more than noise. Check the pixel size, the aperture and the defocus of each plane, and "
        "that the frames hold a single spot." + f" Then try {'; or '.join(steps)}." * bool(steps),
        error=share,
    )


def open_sign(evidence: Evidence) -> Finding | None:
    """In one plane, P(f) and conj(P(−f)) make the same spot. Other planes must tell them apart."""
    problem, pupil = evidence.problem, evidence.sample.x
    known = evidence.operator._point_spread._known_pupils()[0].detach().sgn().to(pupil.dtype)
    known = known.to(pupil.device)
    twin = (pupil * known).flip(0, 1).conj() * known.conj()
    residual = float(problem.residual(problem.field(problem.from_signal(twin[None]))))
    overlap = float((twin.conj() * pupil).sum().abs() / pupil.abs().square().sum())
    least = evidence.state.run.goal.tolerance
    if residual > (1 + SMALL_SHARE / 10) * evidence.sample.residual + least:
        return None
    if overlap > 1 - SMALL_SHARE**2:  # it has no even terms to speak of
        return None
    return Finding(
        "The sign of the even terms is open: defocus, astigmatism and spherical aberration fit as "
        "well when they are all reversed about this plane. Add a plane with another defocus.",
        error=math.sqrt(2 - 2 * overlap),
    )


def uncertain(evidence: Evidence) -> Finding | None:
    """The noise leaves the pupil poorly known."""
    if not evidence.error > POOR_PICTURE:
        return None
    return Finding(
        f"The frames fix the pupil only to about {min(evidence.error, 1):.0%}; see the standard "
        "errors. Collect more light, or add planes about λ/NA² on each side of the focus."
    )
