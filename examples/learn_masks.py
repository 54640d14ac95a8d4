"""Learn four masks that a modulator with four phase levels can show, through unrolled layers.

The camera sees only the middle of each pattern, so random masks throw most of the light away.

The picture shows an object that training never saw, its result through random masks and through
the learned ones, and the phase of one learned mask.
"""

import torch

import torchphase as tp

photo = tp.io.read_image(grey=True)
crops = photo[::2, ::2].unfold(0, 32, 32).unfold(1, 32, 32).flatten(0, 1)
training, fresh = crops[::2], crops[1::2]
op = tp.CodedDiffraction.random(
    (32, 32), num_masks=4, kind="uniform", seed=0, trainable=True, phase_only=True, levels=4
)
layers = tp.Kaczmarz(iterations=4, prior=tp.NonNegative())
is_seen = torch.fft.fftfreq(32).abs() < 0.3
valid = is_seen[:, None] & is_seen


def solve(x, seed):
    y = tp.PoissonNoise()(500 * op.measure(x), ndim=3, seed=seed) / 500
    return layers(y, op, valid=valid)


def report(name):
    with torch.no_grad():
        found = solve(fresh, seed=1000)
    print(f"{name}: error {tp.relative_error(found, fresh, 2).mean():.3f}")
    return found


before = report("random masks")
optimizer = torch.optim.Adam(op.parameters(), lr=0.2)
for step in range(80):
    x = training[step % 4 :: 4]
    optimizer.zero_grad()
    tp.relative_error(solve(x, step), x, 2).log().mean().backward()
    optimizer.step()
after = report("learned masks")

levels = (op.transmission()[0].detach().angle() / (torch.pi / 2)).round() % 4
sheet = torch.cat([fresh[13], before[13], after[13], levels / 3], 1)
sheet = sheet.repeat_interleave(5, 0).repeat_interleave(5, 1)
tp.io.write_image("results/learn_masks.png", sheet, white=1, overwrite=True)
