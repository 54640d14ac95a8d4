"""Wrong pictures get a note, right ones none, and the advice helps."""

import numpy as np
import pytest
import torch
from torch import nn

import torchphase as tp
from benchmarks import honesty, instruments, troubles
from tests.cases import OPTICS, assert_near, normal, photograph
from tests.reconstruction.scenes import focused_beam, patterns, raster, texture

pytestmark = pytest.mark.filterwarnings("ignore::torchphase.ReconstructionWarning")
MASKS = tp.CodedDiffraction.random((24, 24), 8, seed=0)
FLIGHT = tp.Propagation((24, 24), distances=[7e-5, 1.6e-4, 3e-4, 5e-4], **OPTICS)
X = instruments.specimen((24, 24), 0)


def error(result, x=X):
    return float(tp.relative_error(result.x, x, x.ndim))


@pytest.mark.parametrize("fault", troubles.SPOILERS)
@pytest.mark.parametrize("end", [0, -1])
def test_a_sample_of_the_spoiled_problems(fault, end):
    verdict = honesty.judge(fault, troubles.SPOILERS[fault][1][end], seed=5000)
    assert not verdict.is_missed, verdict


@pytest.mark.parametrize("kind", troubles.KINDS)
def test_a_sample_of_the_sound_problems(kind):
    verdict = honesty.judge("sound", kind, seed=5001)
    assert not verdict.notes and not verdict.is_wrong


@pytest.mark.parametrize("photons", [30, 3000])
@pytest.mark.parametrize(
    "op", [MASKS, FLIGHT, tp.GaussianOperator((24, 24), 3500, seed=0)], ids=str
)
def test_the_estimated_error_is_within_a_factor_of_three(op, photons):
    x = torch.stack([X, 100 * X.T])
    y = tp.PoissonNoise(photons)(op.measure(x), ndim=len(op.measurement_shape), seed=0)
    result = tp.reconstruct(y, op)
    ratios = result.estimated_error / tp.relative_error(result.x, x, 2)
    assert ratios.min() > 1 / 3 and ratios.max() < 3


@pytest.mark.parametrize("padding", [0, 12])
def test_solved_keeps_its_promise_on_holograms(padding):
    op = tp.Propagation((24, 24), distances=[1e-4, 3e-4, 8e-4], padding=padding, **OPTICS)
    result = tp.reconstruct(op.measure(X), op)
    assert error(result) < 2e-5 if result.solved else result.notes
    assert result.solved == (padding == 0)


@pytest.mark.parametrize("spoil", ["pixel", "frame"])
@pytest.mark.parametrize("kind", ["masks", "holograms", "scan"])
def test_dropping_outliers_helps(kind, spoil):
    op, x = {"masks": (MASKS, X), "holograms": (FLIGHT, X)}.get(kind) or instruments.scan(
        [], 1, side=16
    )[::2]
    y, bad = op.measure(x), (slice(None), 3, 5) if spoil == "pixel" else 2
    clean = y.clone()
    y[bad] = 10 * y.max() if spoil == "pixel" else 0
    noted = tp.reconstruct(y, op, max_iterations=300)
    assert "drop_outliers" in noted.notes[0] and noted.suspect[bad].all()
    result = tp.reconstruct(y, op, drop_outliers=True, max_iterations=300)
    assert result.suspect[bad].all() and result.residual < 1e-3
    assert_near(op.measure(result.x)[~result.suspect], clean[~result.suspect], 1e-2)


@pytest.mark.parametrize("fault", ["gains", "background", "shifts"])
def test_the_note_names_what_to_refine(fault):
    truth, model, x = instruments.stack([fault], 0, side=32)
    truth.background = 0.6 if fault == "background" else getattr(truth, "background", None)
    truth.gains = truth.gains**3 if fault == "gains" else getattr(truth, "gains", None)
    (note,) = tp.reconstruct(truth.measure(x), model).notes
    assert "does not fit" in note and fault in note
    assert not tp.reconstruct(truth.measure(x), model, refine=[fault]).notes


def test_the_advice_for_one_hologram_does_no_harm():
    line = torch.arange(24.0) - 12
    x = 1 - 0.8 * torch.exp(-(line[:, None] ** 2 + line**2) / 6)
    op = tp.Propagation((24, 24), distances=2e-4, **OPTICS)
    plain = tp.reconstruct(op.measure(x), op)
    assert "Absorption" in plain.notes[0] and "NonNegative" not in plain.notes[0]
    assert error(tp.reconstruct(op.measure(x), op, prior=tp.Absorption()), x) < error(plain, x)


@pytest.mark.parametrize("seed", range(3))
def test_a_background_within_the_photon_noise_of_holograms_is_named(seed):
    op = tp.Propagation((40, 40), distances=FLIGHT.distances, **OPTICS)
    x = instruments.specimen((40, 40), seed)
    counts = tp.PoissonNoise(3000)
    assert not tp.reconstruct(counts(op.measure(x), ndim=3, seed=seed), op).notes
    y = counts(op.measure(x) + 0.2, ndim=3, seed=seed)
    plain = tp.reconstruct(y, op)
    assert "refine=['background']" in plain.notes[0]
    refined = tp.reconstruct(y, op, refine=["background"])
    assert not refined.notes and error(refined, x) < error(plain, x) / 3


@pytest.mark.parametrize("place", [(24, 24), (20, 27), (5, 9)])
def test_a_hot_pixel_is_not_a_centred_pattern(place):
    op = tp.OversampledFourier((16, 16), (48, 48))
    y = op.measure(photograph(16))
    y[place] = 10 * y.max()
    (note,) = tp.reconstruct(y, op, prior=tp.NonNegative(), restarts=0).notes
    assert "Bad pixels" in note


@pytest.mark.parametrize("prior", [None, tp.ImagePrior()])
def test_heavy_clipped_noise_is_not_taken_for_a_wrong_model(prior):
    op, x = tp.CodedDiffraction.random((48, 48), 6, seed=0), 255 * photograph(48)
    y = tp.ShotNoise(0.7 * float(x.square().mean().sqrt()))(op.measure(x), seed=0)
    result = tp.reconstruct(y, op, prior=prior)
    assert result.estimated_error > 0.2 and not result.notes
    other = tp.CodedDiffraction.random((48, 48), 6, seed=1)
    assert tp.reconstruct(tp.ShotNoise(9)(other.measure(x), seed=0), op, prior=prior).notes


def test_invalid_pixels_say_nothing_of_centring():
    valid = torch.ones(24, 24, dtype=torch.bool)
    valid[11:13, 11:13] = False
    assert not tp.reconstruct(torch.where(valid, MASKS.measure(X), 4e9), MASKS, valid=valid).notes
    huge = torch.where(valid, MASKS.measure(X).double(), 1e300)
    assert tp.reconstruct(huge, MASKS, valid=valid).solved


def test_a_crop_of_a_far_field_keeps_the_pixels_around_dc():
    chain = tp.Composition(MASKS, tp.Mask(torch.ones(24, 24)), tp.Crop((24, 24), (19, 20)))
    centered = torch.fft.fftshift(MASKS.measure(X), (1, 2))[:, 3:22, 2:22]
    assert tp.check_adjoint(chain) and error(tp.reconstruct(centered, chain, centered=True)) < 1e-4


def test_a_far_field_inside_a_propagator_takes_centred_frames():
    case = instruments.scan([], 1, side=12)
    op = tp.Ptychography(
        case.model.probe, case.model.positions, propagator=tp.OversampledFourier((12, 12), (16, 16))
    )
    y = op.measure(torch.ones(op.signal_shape))
    assert tp.reconstruct(torch.fft.fftshift(y, (1, 2)), op, centered=True).solved


def test_a_function_that_mixes_a_batch_gets_one_sample_at_a_time():
    op = tp.FunctionOperator(lambda x: torch.fft.fftshift(MASKS(torch.fft.fftshift(x))), (24, 24))
    x = normal(3, 24, 24)
    assert_near(op(x), torch.stack([op.function(sample) for sample in x]))


def test_a_subclass_with_a_wrong_adjoint():
    class Careless(tp.Operator):
        def forward(self, x):
            return MASKS(x)

        def adjoint(self, w):
            return MASKS.adjoint(w).conj()

    assert (
        "adjoint is wrong"
        in tp.reconstruct(MASKS.measure(X), Careless((24, 24), (8, 24, 24))).notes[0]
    )


def test_a_prior_that_mixes_samples():
    class Average(nn.Module):
        def forward(self, x):
            return 0.9 * x + 0.1 * x.mean(0)

    result = tp.reconstruct(MASKS.measure(torch.stack([X, X.T])), MASKS, prior=Average())
    assert "mixes samples" in result.notes[0]


@pytest.mark.parametrize("seed", range(3))
def test_colours_of_one_pattern_agree_on_their_twin(seed):
    x = (
        photograph(12) * torch.tensor([1, 0.8, 0.5]).view(3, 1, 1)
        + 0.05 * normal(3, 12, 12).abs().float()
    )
    op = tp.OversampledFourier((12, 12), (30, 30))
    found = tp.reconstruct(op.measure(x), op, prior=tp.NonNegative(), seed=seed).x
    assert min(tp.relative_error(z, x, 3) for z in (found, found.flip(1, 2))) < 1e-3


def test_the_samples_of_a_real_matrix_agree_on_their_sign():
    op, x = tp.GaussianOperator(50, 300, dtype=torch.float32, seed=0), normal(8, 50).abs().float()
    assert_near(tp.reconstruct(op.measure(x), op).x, x, 1e-4)


@pytest.mark.parametrize("steps", [3, 20])
def test_history_is_the_residual(steps):
    op, _, x = instruments.scan([], 0, side=12)
    y = tp.PoissonNoise(20)(op.measure(x), seed=0)
    short, long = (tp.reconstruct(y, op, max_iterations=limit) for limit in (steps, 40))
    assert_near(long.history[steps], short.residual, 1e-3)


def test_a_noise_level_in_the_wrong_units():
    op, x = tp.CodedDiffraction.random((16, 16), 4, seed=0), photograph(16)
    y = tp.PoissonNoise(1e3)(op.measure(x), seed=0)
    drowned = tp.reconstruct(y, op, noise=tp.PoissonNoise(), max_iterations=100)
    assert "leave out noise=" in drowned.notes[0]
    assert tp.relative_error(tp.reconstruct(y, op).x, x, 2) < 0.03


def test_a_mesh_from_an_exact_raster_gets_a_note_and_random_offsets_cure_it():
    random = np.random.default_rng(3)
    x, guess = np.exp(0.04j * texture(random, 72, 70)), focused_beam(24, 5).astype("c8")
    for spread in (1, 4):
        corners = raster(8, 5) + random.integers(0, spread, (64, 2))
        y = patterns(random, x, focused_beam(24, 6.5), corners, 1e7)
        result = tp.reconstruct(y, tp.Ptychography(guess, corners), refine="probe")
        assert any("exact raster" in note for note in result.notes) == (spread == 1)


def test_a_misfit_gets_a_note_only_if_it_harms_the_picture():
    random = np.random.default_rng(4)
    x, beam = np.exp(0.5j * texture(random, 64, 70)), focused_beam(24, 5).astype("c8")
    corners = raster(8, 4) + random.integers(2, 5, (64, 2))
    y = patterns(random, x, beam, corners)
    sound = tp.reconstruct(y, tp.Ptychography(beam, corners))
    assert sound.over_noise == pytest.approx(1, abs=0.15) and not sound.notes
    bent = tp.reconstruct(np.round(y * (1 - 0.03 * y / y.max())), tp.Ptychography(beam, corners))
    assert bent.over_noise > sound.over_noise and not bent.notes
    stretched = tp.Ptychography(beam, 1.08 * corners)
    (note,) = tp.reconstruct(y, stretched).notes
    assert "positions" in note and not tp.reconstruct(y, stretched, refine="positions").notes


def test_a_stretched_scan_is_not_blamed_on_a_blur():
    def notes(seed):
        random = np.random.default_rng(seed)
        x, beam = np.exp(0.5j * texture(random, 72, 70)), focused_beam(24, 7).astype("c8")
        corners = raster(9, 4) + random.integers(3, 6, (81, 2))
        y, op = patterns(random, x, beam, corners), tp.Ptychography(beam, 1.03 * corners)
        return tp.reconstruct(y, op, refine="probe").notes

    (note,) = next(filter(None, map(notes, range(1, 6))))
    assert "positions" in note and "['blur']" not in note
