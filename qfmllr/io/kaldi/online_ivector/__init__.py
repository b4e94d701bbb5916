"""The files of Kaldi's i-vector extractors."""
