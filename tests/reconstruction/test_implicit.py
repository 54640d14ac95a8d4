"""Gradients through `reconstruct`, against finite differences of whole solves."""

import pytest
import torch

import torchphase as tp
from tests.cases import OPTICS, normal, photograph

pytestmark = pytest.mark.filterwarnings("ignore:The (model|fit|answer)|Too few|Bad ")
X = (0.5 + photograph(10).double()) * torch.exp(0.5j * photograph(10).double().T)
MASKS = tp.CodedDiffraction.random((10, 10), 6, kind="octanary", seed=0, dtype=torch.cdouble).masks
DISTANCES = torch.tensor([1e-5, 3e-5, 7e-5, 1.3e-4], dtype=torch.float64)


def noisy(op, x=X):
    y = op.measure(x)
    return y * (1 + 0.02 * normal(*y.shape, dtype=torch.float64, seed=2))


def masks(values=MASKS):
    return tp.CodedDiffraction(values)


def stack(distances=DISTANCES):
    return tp.Propagation((10, 10), distances=distances, **OPTICS)


def array():
    lens = {"numerical_aperture": 0.1, "upsampling": 1, "pupil": torch.ones(10, 10).double()}
    return tp.FourierPtychography(
        (10, 10), tp.led_directions(3, pitch=0.05, height=1), **lens, **OPTICS
    )


Y, WEIGHT = noisy(masks()), torch.tensor(0.01, dtype=torch.float64)
# The value to vary, and from it to the arguments of `reconstruct`.
CASES = {
    "y": (Y, lambda y: (y, masks(), None)),
    "masks": (MASKS, lambda values: (Y, masks(values), None)),
    "distances": (DISTANCES, lambda z: (noisy(stack()), stack(z), None)),
    "distances, measured too": (DISTANCES, lambda z: (noisy(stack(z)), stack(z), None)),
    "weight": (WEIGHT, lambda weight: (Y, masks(), tp.TotalVariation(weight))),
    "masks with a prior": (MASKS, lambda values: (Y, masks(values), tp.TotalVariation(0.01))),
    "bounds": (noisy(masks(), (X.abs() - 1).relu()), lambda y: (y, masks(), tp.NonNegative())),
    "gains": (torch.ones(6).double(), lambda g: (Y, tp.Detector(masks(), gains=g), None)),
    "dark field": (noisy(array()), lambda y: (y, array(), None)),
    "denoiser": (Y, lambda y: (y, masks(), tp.ImagePrior())),
}


@pytest.mark.parametrize("name", CASES)
def test_against_finite_differences(name):
    value, arguments = CASES[name]
    target = normal(10, 10, seed=3)

    def loss(own):
        y, op, prior = arguments(own)
        x = tp.reconstruct(y, op, prior=prior, differentiable=True).x
        return (x * target).real.sum() + x.abs().square().sum()

    leaf = value.clone().requires_grad_()
    (gradient,) = torch.autograd.grad(loss(leaf), leaf)
    change = 1e-6 * value.abs() * normal(value.numel(), dtype=value.dtype, seed=4).view_as(value)
    difference = (loss(value + change) - loss(value - change)) / 2
    assert float((gradient.conj() * change).real.sum()) == pytest.approx(
        float(difference), rel=1e-3
    )


def test_a_batch_in_single_precision_keeps_its_samples_apart():
    y = torch.stack([Y, 100 * noisy(masks(), X.T), 0 * Y]).float().requires_grad_()
    result = tp.reconstruct(y, masks().float(), differentiable=True)
    (gradient,) = torch.autograd.grad(result.x[0].abs().sum(), y)
    exact = Y.clone().requires_grad_()
    tp.reconstruct(exact, masks(), differentiable=True).x.abs().sum().backward()
    assert (gradient[0] - exact.grad).norm() < 1e-2 * exact.grad.norm() and not gradient[1:].any()


def test_the_graph_does_not_grow_with_the_iterations():
    def saved(limit):
        y = Y.clone().requires_grad_()
        x = tp.reconstruct(y, masks(), tp.AmplitudeLBFGS(iterations=limit), differentiable=True).x
        nodes, pending = set(), [x.grad_fn]
        while pending:
            if (node := pending.pop()) is not None and node not in nodes:
                nodes.add(node)
                pending += [child for child, _ in node.next_functions]
        return len(nodes)

    assert saved(30) == saved(300) < 200


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"refine": "gains"}, "refine"),
        ({"solver": tp.Kaczmarz()}, "Kaczmarz"),
        ({"noise": tp.PoissonNoise()}, "MessagePassing"),
        ({"prior": tp.Sparse()}, "Sparse"),
    ],
)
def test_it_is_refused_by_name(options, words):
    with pytest.raises(ValueError, match=f"does not hold with {words}"):
        tp.reconstruct(Y, masks(), differentiable=True, **options)


def test_an_unfinished_solve_is_warned_of():
    with pytest.warns(tp.ReconstructionWarning) as caught:
        tp.reconstruct(Y, masks(), differentiable=True, callback=lambda _: True)
    assert "gradients may be wrong" in str(caught[-1].message)
