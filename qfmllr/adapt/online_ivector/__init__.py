"""Kaldi's online i-vectors, which its nnet3 and chain models take beside their cepstra.

features.py makes a UBM's features, and ubm.py the UBM and its posteriors. From those, extraction.py
gives an i-vector every few frames. accumulation.py and estimator.py are the E and M steps.
"""
