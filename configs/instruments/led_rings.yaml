# The THU HoloLab's phase target under rings of LEDs. Its defocus is not known.
wavelength: 523e-9
pixel-size: 1e-6
numerical-aperture: 0.1
dark: 2
bin: 2
refine: [pupil, gains, directions]
