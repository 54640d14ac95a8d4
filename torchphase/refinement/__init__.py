"""Fits quantities of the instrument together with x."""
