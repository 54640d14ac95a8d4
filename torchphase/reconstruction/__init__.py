"""The front door: checks the input, runs a solver to convergence and reports honestly."""
