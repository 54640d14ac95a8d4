"""The measurements as solvers see them: frames, the sweep over them, and preconditioning."""
