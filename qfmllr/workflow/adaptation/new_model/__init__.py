"""The new model of `qfmllr adapt --write-model`: its rounds, its Gaussians and its check."""
