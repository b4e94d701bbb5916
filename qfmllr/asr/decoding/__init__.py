"""Decoding graphs, as from Kaldi's mkgraph.sh: H (HMMs), C (context), L (lexicon), G (grammar)."""
