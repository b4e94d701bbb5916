"""Quick fMLLR (Varadarajan, Povey and Chu, 2008): fMLLR with statistics at O(d^2) per frame.

With the paper open, start at `Qfmllr.quick_fmllr` in estimator.py.
"""

from qfmllr.adapt.qfmllr.estimator import Qfmllr
from qfmllr.adapt.qfmllr.options import QuickOptions, SubspaceOptions

__all__ = ["Qfmllr", "QuickOptions", "SubspaceOptions"]
