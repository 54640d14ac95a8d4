"""Every operator and every solver, small enough to test in all combinations."""

import math

import torch
from torch.nn import functional

import torchphase as tp

OPTICS = {"wavelength": 5e-7, "pixel_size": 2e-6}


def normal(*shape, dtype=torch.complex128, seed=0):
    return torch.randn(shape, dtype=dtype, generator=torch.Generator().manual_seed(seed))


def photograph(height, width=None):
    picture = tp.io.read_image(grey=True)[None, None]
    return functional.interpolate(picture, (height, width or height), mode="area")[0, 0]


def signal_for(op, *batch, seed=1):
    precision = op.precision or torch.float64
    dtype = precision if op.is_real else precision.to_complex()
    return normal(*batch, *op.signal_shape, dtype=dtype, seed=seed)


def explicit_matrix(op):
    size = math.prod(op.signal_shape)
    basis = torch.eye(size, dtype=signal_for(op).dtype).view(size, *op.signal_shape)
    return op(basis).reshape(size, -1).T


def _masks(shape, count, kind, gain):
    masks = tp.CodedDiffraction.random(
        shape, count, kind=kind, seed=0, dtype=torch.complex128
    ).masks
    return tp.CodedDiffraction(gain * masks)


def _function(gain):
    weights = gain * normal(8, 10, seed=3)
    return tp.FunctionOperator(lambda x: torch.fft.fft(weights * x[..., None, :], n=12), 10)


def _scan(gain, propagator=None):
    positions = torch.cartesian_prod(torch.arange(3.0), torch.arange(3.0)) * 1.3 - 1
    return tp.Ptychography(gain * normal(4, 5), positions, propagator=propagator)


def _microscope(gain):
    directions = tp.led_directions(3, pitch=0.05, height=1.0, offset=(0.01, 0))
    return tp.FourierPtychography(
        (6, 5),
        directions,
        numerical_aperture=0.1,
        defocus=1e-5,
        pupil=gain * normal(6, 5),
        **OPTICS,
    )


def _chain(gain):
    return tp.Composition(
        tp.Mask(gain * normal(8, 5, 6)),
        tp.Propagation((5, 6), distances=2e-5, **OPTICS),
        tp.Crop((5, 6), (4, 5)),
    )


# Each takes a factor on A, which the operators in UNSCALABLE ignore.
OPERATORS = {
    "dense-real": lambda gain=1: tp.DenseOperator(gain * normal(96, 12, dtype=torch.float64)),
    "dense-complex": lambda gain=1: tp.DenseOperator(gain * normal(96, 12), (3, 4)),
    "gaussian": lambda gain=1: tp.GaussianOperator(9, 80, dtype=torch.complex128, seed=0),
    "masks-1d": lambda gain=1: _masks(13, 8, "octanary", gain),
    "masks-2d": lambda gain=1: _masks((4, 5), 8, "quaternary", gain),
    "masks-3d": lambda gain=1: _masks((2, 3, 3), 8, "uniform", gain),
    "function": lambda gain=1: _function(gain),
    "fourier": lambda gain=1: tp.OversampledFourier((3, 4), (7, 9)),
    "propagation": lambda gain=1: tp.Propagation(
        (4, 5), distances=[1e-5, 2e-5, 4e-5], padding=2, band_limit=False, **OPTICS
    ),
    "scan-far": lambda gain=1: _scan(gain),
    "scan-near": lambda gain=1: _scan(gain, tp.Propagation((4, 5), distances=2e-5, **OPTICS)),
    "composition": lambda gain=1: _chain(gain),
    "microscope": lambda gain=1: _microscope(gain),
    "shifted-border": lambda gain=1: tp.Propagation(
        (6, 5), distances=[1e-5, 2e-5, 4e-5], shifts=normal(3, 2).real, border=(1, 0), **OPTICS
    ),
}
UNSCALABLE = ("gaussian", "fourier", "propagation", "shifted-border")
# Operators with a detector stage.
DETECTED = {
    "gains": lambda: tp.Detector(
        _masks((4, 5), 8, "uniform", 1), gains=1 + normal(8).abs(), flat_field=normal(4, 5).abs()
    ),
    "modes": lambda: tp.Ptychography(normal(2, 4, 5), _scan(1).positions),
    "near-modes": lambda: tp.Ptychography(
        normal(2, 4, 5), _scan(1).positions, propagator=OPERATORS["scan-near"]().propagator
    ),
    "binned": lambda: tp.Detector(_masks((4, 6), 12, "uniform", 1), binning=(2, 1)),
    "blurred": lambda: tp.Detector(_masks((4, 6), 12, "uniform", 1), binning=(1, 2), blur=0.4),
    "summed": lambda: tp.Detector(_masks((4, 5), 3, "uniform", 1), mode_axis=0),
    "everything": lambda: tp.Detector(
        tp.Composition(DETECTED["modes"](), tp.Mask(normal(4, 5, seed=5))),
        binning=(2, 1),
        gains=1 + normal(9).abs(),
        flat_field=normal(2, 5).abs(),
        background=0.1 * normal(2, 5, seed=1).abs(),
    ),
}

GRADIENT_SOLVERS = {
    "wirtinger": tp.WirtingerFlow,
    "truncated": tp.TruncatedWirtingerFlow,
    "truncated-gaussian": lambda **k: tp.TruncatedWirtingerFlow(likelihood="gaussian", **k),
    "backtracking": lambda **k: tp.TruncatedWirtingerFlow(step=tp.Backtracking(), **k),
    "median": tp.MedianTruncatedWirtingerFlow,
    "trimmed": lambda **k: tp.TrimmedMeanWirtingerFlow(0.05, **k),
    "amplitude": tp.TruncatedAmplitudeFlow,
    "thresholded": tp.ThresholdedWirtingerFlow,
    "thresholded-soft": lambda **k: tp.ThresholdedWirtingerFlow(0.25, "soft", transform="dct", **k),
    "riemannian": tp.RiemannianGradientDescent,
    "canonical": lambda **k: tp.RiemannianGradientDescent("canonical", truncate=False, **k),
    "lbfgs": tp.AmplitudeLBFGS,
    "robust": tp.RobustAmplitudeFlow,
}
SOLVERS = GRADIENT_SOLVERS | {
    "error-reduction": tp.ErrorReduction,
    "input-output": tp.HybridInputOutput,
    "raar": tp.RAAR,
    "passing": tp.MessagePassing,
    "kaczmarz": tp.Kaczmarz,
}
INITIALIZERS = {
    "plain": tp.PlainSpectral,
    "truncated": tp.TruncatedSpectral,
    "median": tp.MedianSpectral,
    "trimmed": lambda **k: tp.TrimmedSpectral(0.05, **k),
    "orthogonality": tp.OrthogonalityPromoting,
    "optimal": tp.OptimalSpectral,
    "robust": tp.RobustSpectral,
    "sparse": tp.DiagonalThresholding,
}


def assert_near(actual, expected, tolerance=1e-9):
    """Equal to a share of the largest expected entry."""
    scale = float(expected.detach().abs().max())
    torch.testing.assert_close(actual, expected, rtol=0, atol=tolerance * scale)
