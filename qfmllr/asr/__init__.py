"""The recogniser: text, graphs, search, training and word errors."""
