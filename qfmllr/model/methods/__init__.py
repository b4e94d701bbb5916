"""What the adaptation methods estimate, and how each result scores a model."""
