"""Specimens, beams and their data, for tests that run whole reconstructions."""

import numpy as np
import torch

import torchphase as tp
from benchmarks.simulator import Truth, compare

LENS = {"wavelength": 5e-7, "pixel_size": 2e-6, "numerical_aperture": 0.1}


def texture(random, side, grain):
    """Smooth noise of unit spread."""
    squares = np.add.outer(*[np.fft.fftfreq(side) ** 2] * 2)
    field = np.fft.ifft2(np.fft.fft2(random.normal(size=(side, side))) * np.exp(-grain * squares))
    return field.real / field.real.std()


def focused_beam(side, radius):
    """A round aperture's focus, seen so far from it that the beam has this radius in pixels."""
    squares = np.add.outer(*[np.fft.fftfreq(side) ** 2] * 2)
    return np.fft.fftshift(np.fft.ifft2((squares < 1 / 16) * np.exp(4j * np.pi * radius * squares)))


def patterns(random, x, beam, corners, photons=1e6):
    side = len(beam)
    y = abs(np.fft.fft2([beam * x[a : a + side, b : b + side] for a, b in corners])) ** 2
    return random.poisson(y * photons / y[0].sum()).astype("f4")


def raster(count, step):
    return np.indices((count, count)).reshape(2, -1).T * step


def microscope(seed, count, **truth):
    directions = tp.led_directions(count, pitch=4e-3, height=0.07, order="spiral")
    model = tp.FourierPtychography((32, 32), directions, **LENS)
    op = tp.FourierPtychography((32, 32), directions, **LENS, **truth)
    phase = texture(np.random.default_rng(seed), op.signal_shape[0], 150) > 0.5
    return op.measure(torch.from_numpy(np.exp(1j * phase)).cfloat()), model


def long_scan(seed, count=12, photons=1e6, jitter=0.0):
    """Frames, a probe with the wrong defocus, the stated corners and the object, from NumPy."""
    random = np.random.default_rng(seed)
    corners = raster(count, 4) + random.integers(2, 5, (count**2, 2))
    x = np.exp(0.5j * texture(random, corners.max() + 26, 60))
    y = patterns(random, x, focused_beam(24, 6), corners, photons)
    stated = corners + jitter * random.normal(size=corners.shape)
    return y, focused_beam(24, 5).astype("c8"), stated, x


def picture_error(found, x):
    """In the middle, after the shift, the ramp and the factor that a free probe leaves open."""
    region = np.zeros(x.shape, bool)
    region[18:-18, 18:-18] = True
    return compare(found.numpy(), Truth(x, region, 0.4, ("ramp", "slope"))).error
