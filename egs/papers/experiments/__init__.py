"""A module a paper: `add_options`, and `run`, which gives the speech that is scored."""
