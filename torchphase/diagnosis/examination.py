"""The checks in their order, and the samples of a batch on which each is made."""

import dataclasses
from collections.abc import Sequence

import torch
from torch import Tensor

from torchphase.diagnosis import (
    bad_data,
    conventions,
    ending,
    model,
    uniqueness,
    user_code,
    wavefront,
)
from torchphase.diagnosis.evidence import Check, Evidence, Finding
from torchphase.diagnosis.uncertainty import gather_evidence
from torchphase.reconstruction.request import Request
from torchphase.reconstruction.result import Wavefront
from torchphase.reconstruction.state import State

# Each of these is made on the sample that fits worst, and any finding explains its misfit.
SET_UP: Sequence[Check] = (
    user_code.phase_dropped_unseen,
    conventions.doubts_of_the_operator,
    conventions.centring,
    user_code.operator_fault,
    user_code.prior_drops_the_phase,
    user_code.prior_mixes_samples,
)
# In the other lists the first finding counts. These are for samples whose misfit is not noise.
QUICK_CAUSES: Sequence[Check] = (
    ending.diverged,
    ending.drowned,
    ending.cut_off,
    bad_data.blank_frames,
    bad_data.saturation,
    bad_data.frames_far_off,
    bad_data.hot_pixels,
)
CAUSES: Sequence[Check] = (
    *QUICK_CAUSES,
    conventions.wrong_power,
    bad_data.scattered_outliers,
    model.local_minimum,
    model.better_model,
    model.large_error,
    model.halves_disagree,
)
# These are for the sample with the fewest valid pixels, and failing that for any
# sample without a finding so far.
UNIQUENESS: Sequence[Check] = (
    uniqueness.unlit_entries,
    uniqueness.islands,
    uniqueness.too_few_measurements,
    uniqueness.hidden_changes,
    uniqueness.conjugate,
)
DOUBTS: Sequence[Check] = (
    model.raster_mesh,
    model.drifting_beam,
    uniqueness.rival_pictures,
    uniqueness.ill_conditioning,
)
# A smooth pupil has few unknowns, and these checks in place of all the causes and doubts.
PUPILS: Sequence[Check] = (wavefront.poor_fit, wavefront.open_sign, wavefront.uncertain)

# So many of the samples that fit worst are looked into.
MOST_INVESTIGATED = 3


@dataclasses.dataclass
class Report:
    """The notes, and by each sample's place its misfit, error and any suspect pixels."""

    notes: list[str] = dataclasses.field(default_factory=list)
    over_noise: dict[int, float] = dataclasses.field(default_factory=dict)
    errors: dict[int, float] = dataclasses.field(default_factory=dict)
    suspects: dict[int, Tensor] = dataclasses.field(default_factory=dict)
    wavefronts: dict[int, Wavefront] = dataclasses.field(default_factory=dict)

    def suspect(self, count: int) -> Tensor | None:
        """Those pixels for a batch of `count` samples, if there are any."""
        if not self.suspects:
            return None
        none = torch.zeros_like(next(iter(self.suspects.values())))
        return torch.stack([self.suspects.get(place, none) for place in range(count)])


def examine(state: State, request: Request, every_sample: bool = False) -> Report:
    """Check samples that have light. `every_sample` looks for bad data in all that fit poorly."""
    report, cases = Report(), gather_evidence(state, request)
    for case in cases if state.operator._point_spread is not None else ():
        report.wavefronts[case.sample.place], error = wavefront.measure_wavefront(case)
        case.error = error if request.is_smooth_pupil else case.error
    # With a batched operator each sample has an instrument of its own.
    for group in [[case] for case in cases] if state.frames.members else [cases] * bool(cases):
        found = _findings(group, every_sample)
        has_spoken = bool(report.notes)
        for case, finding, is_own in found:
            place = case.sample.place
            if not has_spoken and (finding.suspect is None or not report.suspects):
                is_named = len(cases) > 1 and (is_own or state.frames.members)
                report.notes.append(f"Sample {place}: " * bool(is_named) + finding.note)
            if finding.suspect is not None:
                report.suspects[place] = finding.suspect
    report.errors = {case.sample.place: case.error for case in cases}
    report.over_noise = {case.sample.place: case.over_noise for case in cases}
    return report


def _findings(cases: list[Evidence], every_sample: bool) -> list[tuple[Evidence, Finding, bool]]:
    """Each finding with its sample, and whether it holds for that one alone."""
    cases = sorted(cases, key=lambda case: (not case.misfits, -case.sample.residual))
    worst, misfits = cases[0], [case for case in cases if case.misfits]
    is_pupil = worst.request.is_smooth_pupil
    found = [(worst, finding, False) for check in SET_UP if (finding := check(worst))]
    for case in [] if found else misfits[: None if every_sample else MOST_INVESTIGATED]:
        has_outliers = any(finding.suspect is not None for _, finding, _ in found)
        checks = CAUSES if case is worst and not is_pupil else QUICK_CAUSES
        checks = (*checks, bad_data.scattered_outliers) if has_outliers else checks
        if case.request.solver.rejects_outliers:  # it has dealt with bad data
            checks = [check for check in checks if check.__module__ != bad_data.__name__]
        if finding := _first(checks, case):
            found.append((case, finding, finding.suspect is not None or case is worst))
        if case is worst and finding and finding.suspect is None:
            found += [(case, turned, False) for turned in [conventions.mounting(case)] if turned]

    counts = worst.state.frames.valid_counts()
    sparsest = min(cases, key=lambda case: counts[case.sample.place])
    is_determined = is_pupil or uniqueness.is_plainly_determined(sparsest)
    if not is_determined and (finding := _first(UNIQUENESS, sparsest)):
        for case in cases:
            if counts[case.sample.place] <= 1.1 * counts[sparsest.sample.place]:
                case.error = max(case.error, finding.error)
        return [*found, (sparsest, finding, False)]
    explained = {id(case) for case, _, _ in found}
    checks = PUPILS if is_pupil else DOUBTS
    doubts = [(case, _first(checks, case)) for case in cases if id(case) not in explained]
    for case, doubt in doubts:
        case.error = max(case.error, doubt.error if doubt else 0)
    return found + [(case, doubt, False) for case, doubt in doubts if doubt][:1]


def _first(checks: Sequence[Check], evidence: Evidence) -> Finding | None:
    return next(filter(None, (check(evidence) for check in checks)), None)
