"""The small recogniser behind the recipes: features, training, graphs, decoding, scoring."""
