"""Where should the camera stand? Learn three hologram distances through a converged solve.

The picture shows the phase of an object that training never saw: the truth, then the result with
the first distances and with the learned ones.
"""

import warnings

import torch

import torchphase as tp

photo = tp.io.read_image(grey=True)
crops = photo[::4, ::4].unfold(0, 24, 24).unfold(1, 24, 24).flatten(0, 1)
objects = torch.polar(1 - 0.2 * crops.mT, crops)
training, fresh = objects[::2], objects[1::2]
logarithms = torch.tensor([20e-6, 30e-6, 40e-6]).log().requires_grad_()


def solve(x, seed):
    op = tp.Propagation((24, 24), wavelength=5e-7, pixel_size=2e-6, distances=logarithms.exp())
    y = op.measure(x)
    # Shot noise of 3000 photons, written so that gradients pass through it.
    y = y + (y / 3000).sqrt() * torch.randn(y.shape, generator=torch.manual_seed(seed))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tp.ReconstructionWarning)  # the first distances are poor
        return tp.reconstruct(y, op, differentiable=True).x


def report(name):
    with torch.no_grad():
        found = solve(fresh, seed=1000)
    micrometres = [round(1e6 * z) for z in logarithms.exp().tolist()]
    print(f"{name}, {micrometres} µm: error {tp.relative_error(found, fresh, 2).mean():.3f}")
    return found


before = report("first")
optimizer = torch.optim.Adam([logarithms], lr=0.2)
for step in range(12):
    x = training[step % 5 :: 5]
    optimizer.zero_grad()
    tp.relative_error(solve(x, step), x, 2).log().mean().backward()
    optimizer.step()
after = report("learned")

phases = [(x[7] / x[7].mean()).angle() + 0.6 for x in (fresh, before, after)]
sheet = torch.cat(phases, 1).repeat_interleave(6, 0).repeat_interleave(6, 1)
tp.io.write_image("results/learn_distances.png", sheet, white=1.2, overwrite=True)
