"""Whole jobs with Kaldi's i-vectors. adapt/online_ivector has the mathematics."""
