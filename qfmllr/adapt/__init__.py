"""One module a method: accumulate, statistics, estimate. Arrays in and out, no files."""
