"""Each paper's tables, figures and claims. The constants in here are what the papers printed."""

from sections import cdf, gales, ivector, wpc
from sections import qfmllr as quick

PAPERS = {
    "qfmllr": ("Quick fMLLR", "Varadarajan, Povey and Chu", quick.fill),
    "gales": ("Linear transformations", "Gales", gales.fill),
    "ivector": ("I-vectors", "Bacchiani", ivector.fill),
    "cdf": ("CDF matching", "Dharanipragada and Padmanabhan", cdf.fill),
    "wpc": ("Weighted principal component MLLR", "Doh and Stern", wpc.fill),
}
