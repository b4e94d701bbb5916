"""The command line: a module for each program in `programs`, and the plumbing they share."""
