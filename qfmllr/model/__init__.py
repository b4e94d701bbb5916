"""The acoustic model as flat arrays, transition maps and regression trees."""
