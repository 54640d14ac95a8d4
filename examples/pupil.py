"""A microscope's aberrations, from five planes of a bead on a camera with an unknown offset."""

import torch

import torchphase as tp

optics = {"wavelength": 520e-9, "pixel_size": 100e-9, "numerical_aperture": 0.8}
planes = [-1.2e-6, -0.6e-6, 0.0, 0.6e-6, 1.2e-6]

# The truth, in metres rms: Noll's terms 6 (astigmatism), 7 (coma) and 11 (spherical).
truth = torch.zeros(11)
truth[[5, 6, 10]] = torch.tensor([45e-9, -30e-9, 25e-9])
lens = tp.PointSpread(40, defocus=planes, diversity=truth.expand(5, -1), **optics)
spots = tp.Detector(lens, blur=0.8).measure(torch.ones(lens.signal_shape))
photons = 1e5 * spots / spots[2].sum() + 20
y = torch.poisson(photons, generator=torch.manual_seed(0))

result = tp.reconstruct(y, tp.PointSpread(40, defocus=planes, **optics))
print(result.summary())
wavefront = result.wavefront
for entry in (5, 6, 10):
    size, spread = 1e9 * wavefront.coefficients[entry], 1e9 * wavefront.standard_errors[entry]
    print(f"{wavefront.names[entry]}: {size:.1f} ± {spread:.1f} nm")
miss = (wavefront.coefficients[4:11] - truth[4:]).norm() / optics["wavelength"]
print(f"In wavelengths: error {miss:.4f}")
tp.io.draw_result("results/pupil.png", result, measured=y, overwrite=True)
