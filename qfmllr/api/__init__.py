"""The public library, which docs/python.md describes. `qfmllr/__init__.py` lists its names.

These modules check and convert what people pass, and leave the work to the layers below.
"""
