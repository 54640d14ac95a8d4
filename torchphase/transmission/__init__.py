"""Transmission matrices, measured from intensities alone."""
