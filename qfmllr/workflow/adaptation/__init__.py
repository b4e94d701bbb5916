"""The whole job of `qfmllr adapt`: from recordings and a model directory to adapted features.

corpus_run.py drives it. system.py opens the model, aligner.py its lexicon or recogniser.py its
graph, and cepstra.py reads the speech. passes.py adapts to one speaker, and results.py writes what
came of it.
"""
