"""Other programs' files as our fields, with one module for each program."""
