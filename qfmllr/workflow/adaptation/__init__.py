"""The whole job of `qfmllr adapt`: from recordings and a system to adapted features or a new model.

corpus_run.py drives it. speech.py reads a speaker's features from sources.py. passes.py searches
them and estimates by methods.py, review.py doubts and repairs, and results.py writes the folder.
population.py adapts the model itself.
"""
