"""A model with its front end, lexicon, graph and prior: found, checked, opened and written."""
