"""Iterative methods on one shared loop."""
