"""What is known about the signal, as modules that are applied between steps."""
