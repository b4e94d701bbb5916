"""The learned prior for fMLLR: training it, and the transform that is most probable under it.

docs/little-data.md has the method. The prior that needs no training is adapt/fmllr/prior.py.
"""
