"""Calibrate a diffuser, focus through it, and recover a picture from its speckle.

The picture shows the speckle of a letter, the focus, the letter itself, and what is recovered.
"""

import torch

import torchphase as tp

generator = torch.manual_seed(0)
diffuser = torch.randn(24 * 24, 8 * 8, dtype=torch.complex64, generator=generator) / 8


def camera(fields):
    """About 200 photons for each pixel, on an offset of 30."""
    light = (fields.flatten(-2) @ diffuser.T).abs().square()
    return torch.poisson(200 * light + 30, generator=generator).unflatten(-1, (24, 24))


patterns = torch.exp(2j * torch.pi * torch.rand(6 * 64, 8, 8, generator=generator))
fit = tp.fit_matrix(patterns, camera(patterns))
print(fit)

# The conjugate phases of a row bring all the inputs into step at its pixel.
target = 12 * 24 + 12
focus = camera(fit.matrix[target].conj().sgn().view(8, 8)) - fit.background.view(24, 24)
print(f"The focus is {focus.flatten()[target] / focus.mean():.0f} times the mean")

letter = torch.full((8, 8), 0.2, dtype=torch.complex64)
letter[1:7, 2] = letter[1, 2:7] = letter[4, 2:5] = 1.5
speckle = camera(letter)
found = tp.reconstruct(speckle.flatten(), fit.operator).x
print(f"The letter: error {tp.relative_error(found, letter, ndim=2):.3f}")

panels = [(speckle, 6), (focus, 6), (letter.abs(), 18), (found.abs(), 18)]
sheet = torch.cat([torch.kron(own / own.max(), torch.ones(zoom, zoom)) for own, zoom in panels], 1)
tp.io.write_image("results/transmission_matrix.png", sheet, white=1, overwrite=True)
