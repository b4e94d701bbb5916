"""Programs that run only under Kaldi's names, from the folder of `kaldi-path --all`."""
