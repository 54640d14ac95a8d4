"""File formats that know nothing of an experiment: containers of arrays, pictures and text."""
