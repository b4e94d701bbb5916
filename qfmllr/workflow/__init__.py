"""Whole jobs: open a model, open a corpus, run the passes, write the results."""
