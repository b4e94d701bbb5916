"""Each module is the program of its name, with - for _, and holds it as `main`."""
