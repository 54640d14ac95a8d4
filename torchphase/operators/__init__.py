"""Linear maps A, as `nn.Module`s."""
