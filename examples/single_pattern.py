"""One far-field pattern and no support: python examples/single_pattern.py [PROBLEM_FILE].

A file holds intensity or amplitude (H, W) with DC at [0, 0], and perhaps valid.
"""

import sys

import torch

import torchphase as tp

if len(sys.argv) > 1:
    shape = tp.io.read_array(sys.argv[1]).shape
    problem = tp.io.load_problem(sys.argv[1], signal_shape=shape)
    y, op, valid, ring = problem.y, problem.operator, problem.valid, None
else:
    line = torch.arange(96.0) - 48
    radius = (line[:, None] ** 2 + line**2).sqrt()
    ring = torch.sigmoid(3 * (3 - (radius - 7).abs())) * (1 + line / 25)
    op = tp.OversampledFourier((96, 96), (96, 96))
    y, valid = tp.PoissonNoise(photons=200)(op.measure(ring), seed=0), None

# The support shrinks from 10% of the field to 3.5%, a little more than the object covers.
wrap = tp.ShrinkWrap(area=(0.1, 0.035), blur=(3, 0.7))
solver = tp.RAAR(iterations=2000, polish=100, shrink_wrap=wrap)
result = tp.reconstruct(y, op, solver, valid=valid, restarts=3)
print(result.summary())
if ring is not None:
    # A pattern does not show where the object is, even to a fraction of a pixel.
    cycles, parts = torch.fft.fftfreq(96), torch.arange(0, 1, 1 / 8)
    ramps = [a * cycles[:, None] + b * cycles for a, b in torch.cartesian_prod(parts, parts)]
    moved = torch.fft.ifft2(
        torch.fft.fft2(result.x) * torch.exp(2j * torch.pi * torch.stack(ramps))
    )
    print(f"error {tp.registered_error(moved, ring).min():.1e}, but for a shift or the twin")
tp.io.draw_result("results/single_pattern.png", result, overwrite=True)
