import pytest
import torch
from torch import nn

import torchphase as tp
from tests.cases import GRADIENT_SOLVERS, OPERATORS, assert_near, normal, photograph, signal_for

every_solver = pytest.mark.parametrize("make", GRADIENT_SOLVERS.values(), ids=GRADIENT_SOLVERS)


def masks(**options):
    return tp.CodedDiffraction.random((12, 12), 6, seed=0, **options)


def gradients(solver, op, x, x0=None):
    """Of a phase-blind loss, for the solver's and the operator's parameters."""
    parameters = [*solver.parameters(), *op.parameters()]
    loss = tp.relative_error(solver(op.measure(x), op, x0), x, 2).sum()
    return torch.autograd.grad(loss, parameters)


@every_solver
def test_untrained_network_is_the_classical_solver(make):
    op = masks(dtype=torch.complex128)
    y = op.measure(photograph(12))
    network = make(iterations=4, learnable=True)
    assert all(p.shape == (4,) and not p.is_complex() for p in network.parameters())
    assert_near(network(y, op), make(iterations=4)(y, op), 1e-12)


@every_solver
def test_every_parameter_gets_a_gradient(make):
    found = gradients(make(iterations=3, learnable=True), masks(trainable=True), photograph(12))
    assert all(gradient.isfinite().all() and gradient.any() for gradient in found)


@every_solver
@pytest.mark.parametrize("scene", ["dark", "dim", "half-empty", "one-pixel", "solved"])
@pytest.mark.parametrize("with_prior", [False, True])
def test_gradients_are_finite_at_awkward_points(make, scene, with_prior):
    x = photograph(12) * {"dark": 0, "dim": 1e-8}.get(scene, 1)
    if scene in ("half-empty", "one-pixel"):
        x.view(-1)[72 if scene == "half-empty" else 1 :] = 0
    prior = tp.ConvolutionalPrior(4, 2) if with_prior else None
    solver = make(iterations=3, learnable=True, prior=prior, initializer=tp.OptimalSpectral())
    found = gradients(solver, masks(trainable=True), x, x if scene == "solved" else None)
    assert all(gradient.isfinite().all() for gradient in found)


def test_choosing_and_sharing_what_is_learned():
    solver = tp.TruncatedWirtingerFlow(iterations=5, learnable=["step", "momentum"], shared=True)
    shapes = {name: p.shape for name, p in solver.named_parameters()}
    assert shapes == {"step.adjustment": (1,), "momentum.adjustment": (1,)}
    with pytest.raises(ValueError, match="alpha_h"):
        tp.TruncatedWirtingerFlow(learnable=["alpha"])


def test_a_step_for_each_iteration():
    op = masks()
    y, x0 = op.measure(photograph(12)), signal_for(op)
    first = tp.TruncatedWirtingerFlow(iterations=1, step=0.1)(y, op, x0)
    expected = tp.TruncatedWirtingerFlow(iterations=1, step=0.3)(y, op, first)
    assert_near(tp.TruncatedWirtingerFlow(iterations=2, step=[0.1, 0.3])(y, op, x0), expected, 1e-5)
    with pytest.raises(ValueError, match="each of the 3 iterations"):
        tp.TruncatedWirtingerFlow(iterations=3, step=[0.1, 0.3])


def test_thresholds_alone_learn():
    op, x = masks(), signal_for(masks(), 8)
    y = op.measure(x)
    x0 = tp.TruncatedSpectral()(y, op)
    solver = tp.TruncatedWirtingerFlow(
        iterations=5, alpha_h=0.5, learnable=["alpha_lower", "alpha_h"]
    )
    optimizer = torch.optim.Adam(solver.parameters(), 0.1)
    errors = []
    for _ in range(25):
        errors.append(tp.relative_error(solver(y, op, x0), x, 2).mean())
        optimizer.zero_grad()
        errors[-1].backward()
        optimizer.step()
    assert errors[-1] < 0.9 * errors[0]
    assert min(solver.alpha_lower.values(5)) > 0


@every_solver
def test_checkpointing_gives_the_same_gradients(make):
    op = masks(trainable=True, dtype=torch.complex128)
    options = {"iterations": 3, "learnable": True, "initializer": tp.OptimalSpectral()}
    plain, saving = (
        gradients(make(checkpoint=on, **options), op, photograph(12)) for on in (False, True)
    )
    for first, second in zip(plain, saving, strict=True):
        assert_near(second, first, 1e-6)


def test_checkpointing_keeps_under_a_quarter_of_the_activations():
    op = masks()
    y = op.measure(signal_for(op, 2))

    def kept_bytes(checkpoint):
        storages = {}

        def keep(tensor):
            storages[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage().nbytes()
            return tensor

        solver = tp.TruncatedWirtingerFlow(iterations=50, learnable=True, checkpoint=checkpoint)
        with torch.autograd.graph.saved_tensors_hooks(keep, lambda tensor: tensor):
            assert solver(y, op).requires_grad
        return sum(storages.values())

    iterates = 50 * 2 * signal_for(op, 2).nbytes  # the checkpoints hold these without the hook
    assert kept_bytes(True) + iterates < kept_bytes(False) / 4


@pytest.mark.parametrize("name", ["dense-complex", "masks-2d", "scan-far"])
@pytest.mark.parametrize("kind", ["truncated", "lbfgs", "riemannian"])
def test_gradients_with_respect_to_the_operator_are_exact(kind, name):
    fixed = OPERATORS[name]()
    x, key = signal_for(fixed), next(iter(fixed.state_dict()))
    solver = GRADIENT_SOLVERS[kind](iterations=2)
    x0 = x + 0.2 * signal_for(fixed, seed=2)

    def run(values):
        op = OPERATORS[name]()
        setattr(op, key, values)
        return solver(op.measure(x), op, x0)

    assert torch.autograd.gradcheck(
        run, getattr(fixed, key).requires_grad_(), fast_mode=True, eps=1e-7
    )


def test_phase_only_masks_keep_modulus_one():
    parameter = nn.Parameter(normal(6, 12, 12, dtype=torch.complex64))
    op = tp.CodedDiffraction(parameter, phase_only=True)
    assert op.masks is parameter
    assert_near(op.transmission().abs(), torch.ones(6, 12, 12), 1e-6)


def test_a_prior_sees_the_same_picture_whatever_the_global_phase():
    op, x, seen = masks(), photograph(12), []
    spy = nn.Identity()
    spy.register_forward_hook(lambda module, inputs, output: seen.append(output))
    for phase in (1, 1j, -0.6 - 0.8j):
        tp.TruncatedAmplitudeFlow(iterations=1, prior=spy)(op.measure(x), op, x * phase)
        assert_near(seen[-1][0], x + 0j, 1e-2)
