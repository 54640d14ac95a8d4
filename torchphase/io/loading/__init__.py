"""The steps of `load_problem`, from the fields of a file to intensities and an operator."""
