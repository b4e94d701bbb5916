"""Statistics that add, as plain data: a module for each kind."""
