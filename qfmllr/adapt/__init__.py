"""The adaptation methods, on arrays. Nothing here reads or writes a file.

Each method is a package of one shape: options.py; accumulation.py, which turns speech into
statistics that add; and estimator.py, which turns those into a result. The statistics and the
results are plain data in `qfmllr.model`, so that `qfmllr.io` can store them.
"""
