"""Standing in for Kaldi's programs: the launchers, and when they hand over to Kaldi's own."""
