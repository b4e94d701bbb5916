"""The files of a Montreal Forced Aligner model."""
