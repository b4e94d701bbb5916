"""TextGrids that people corrected: kept in the results, and learned from."""
