"""What exists only under Kaldi's program names."""
