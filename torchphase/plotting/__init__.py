"""Makes figures and pictures. Writing them is left to `torchphase.io`."""
