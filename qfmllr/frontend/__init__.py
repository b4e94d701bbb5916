"""From samples to features: resampling, cepstra, pitch and normalisation."""
