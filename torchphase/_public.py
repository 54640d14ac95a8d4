"""The names that `torchphase` exports."""

from torchphase.driver import reconstruct
from torchphase.initializers.base import Initializer, OperatorGuess, TransportOfIntensity
from torchphase.initializers.eigensolvers import Lanczos, PowerIteration
from torchphase.initializers.sparse import DiagonalThresholding
from torchphase.initializers.spectral import (
    MedianSpectral,
    OptimalSpectral,
    OrthogonalityPromoting,
    PlainSpectral,
    RobustSpectral,
    TrimmedSpectral,
    TruncatedSpectral,
)
from torchphase.metrics import align_phase, psnr, register, registered_error, relative_error
from torchphase.noise import GaussianNoise, Noise, OutlierNoise, PoissonNoise, ShotNoise
from torchphase.operators.adjoint_check import check_adjoint
from torchphase.operators.base import Operator
from torchphase.operators.coded_diffraction import CodedDiffraction
from torchphase.operators.composition import Composition
from torchphase.operators.dense import DenseOperator, GaussianOperator
from torchphase.operators.detector import Detector
from torchphase.operators.elements import Crop, Mask
from torchphase.operators.fourier import OversampledFourier
from torchphase.operators.fourier_ptychography import FourierPtychography
from torchphase.operators.fourier_ptychography.led_array import led_directions
from torchphase.operators.function import FunctionOperator
from torchphase.operators.point_spread import PointSpread
from torchphase.operators.propagation import Propagation
from torchphase.operators.ptychography import Ptychography
from torchphase.operators.refinable import Refinable
from torchphase.operators.traits import Traits
from torchphase.priors.constraints import NonNegative, Real, Support
from torchphase.priors.illumination import Absorption, EmptyBackground
from torchphase.priors.networks import ConvolutionalPrior, Denoiser, ImagePrior
from torchphase.priors.sparsity import Sparse
from torchphase.priors.total_variation import TotalVariation
from torchphase.reconstruction.autofocus import autofocus
from torchphase.reconstruction.progress import Progress
from torchphase.reconstruction.result import ReconstructionWarning, Result, Status, Wavefront
from torchphase.resolution import fourier_ring_correlation
from torchphase.solvers.amplitude_flow import RobustAmplitudeFlow, TruncatedAmplitudeFlow
from torchphase.solvers.backtracking import Backtracking
from torchphase.solvers.base import Solver
from torchphase.solvers.kaczmarz import Kaczmarz
from torchphase.solvers.lbfgs import AmplitudeLBFGS
from torchphase.solvers.message_passing import MessagePassing
from torchphase.solvers.plug_and_play import PlugAndPlay
from torchphase.solvers.projections import RAAR, ErrorReduction, HybridInputOutput
from torchphase.solvers.proximal import ProximalAmplitudeFlow
from torchphase.solvers.riemannian import RiemannianGradientDescent
from torchphase.solvers.shrink_wrap import ShrinkWrap
from torchphase.solvers.thresholded import ThresholdedWirtingerFlow
from torchphase.solvers.truncated import (
    MedianTruncatedWirtingerFlow,
    TrimmedMeanWirtingerFlow,
    TruncatedWirtingerFlow,
)
from torchphase.solvers.wirtinger import WirtingerFlow
from torchphase.transmission.fit import MatrixFit, fit_matrix

__all__ = [
    "RAAR",
    "Absorption",
    "AmplitudeLBFGS",
    "Backtracking",
    "CodedDiffraction",
    "Composition",
    "ConvolutionalPrior",
    "Crop",
    "Denoiser",
    "DenseOperator",
    "Detector",
    "DiagonalThresholding",
    "EmptyBackground",
    "ErrorReduction",
    "FourierPtychography",
    "FunctionOperator",
    "GaussianNoise",
    "GaussianOperator",
    "HybridInputOutput",
    "ImagePrior",
    "Initializer",
    "Kaczmarz",
    "Lanczos",
    "Mask",
    "MatrixFit",
    "MedianSpectral",
    "MedianTruncatedWirtingerFlow",
    "MessagePassing",
    "Noise",
    "NonNegative",
    "Operator",
    "OperatorGuess",
    "OptimalSpectral",
    "OrthogonalityPromoting",
    "OutlierNoise",
    "OversampledFourier",
    "PlainSpectral",
    "PlugAndPlay",
    "PointSpread",
    "PoissonNoise",
    "PowerIteration",
    "Progress",
    "Propagation",
    "ProximalAmplitudeFlow",
    "Ptychography",
    "Real",
    "ReconstructionWarning",
    "Refinable",
    "Result",
    "RiemannianGradientDescent",
    "RobustAmplitudeFlow",
    "RobustSpectral",
    "ShotNoise",
    "ShrinkWrap",
    "Solver",
    "Sparse",
    "Status",
    "Support",
    "ThresholdedWirtingerFlow",
    "TotalVariation",
    "Traits",
    "TransportOfIntensity",
    "TrimmedMeanWirtingerFlow",
    "TrimmedSpectral",
    "TruncatedAmplitudeFlow",
    "TruncatedSpectral",
    "TruncatedWirtingerFlow",
    "Wavefront",
    "WirtingerFlow",
    "align_phase",
    "autofocus",
    "check_adjoint",
    "fit_matrix",
    "fourier_ring_correlation",
    "led_directions",
    "psnr",
    "reconstruct",
    "register",
    "registered_error",
    "relative_error",
]
