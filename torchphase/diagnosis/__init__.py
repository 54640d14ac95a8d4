"""The checks, which say why a picture may be wrong."""
