"""Fits quantities of the instrument together with x: their loss, gauges and searches."""
