# Zuo's microlens array: two frames, a micrometre apart.
wavelength: 550e-9
pixel-size: 0.2325e-6
distances: [0, -1e-6]
bin: 4
