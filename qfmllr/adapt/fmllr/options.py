"""The options of fMLLR, which Quick fMLLR shares."""

import math
from dataclasses import dataclass

from qfmllr.adapt.structure import BLOCKS_HELP, UPDATE_TYPES
from qfmllr.errors import QfmllrError
from qfmllr.settings import Settings, option_name, setting

KALDI_MIN_COUNT = 500.0
# The prior that programs use if there is no other: its frames, and the speech at which it is gone.
USUAL_PRIOR_COUNT, USUAL_PRIOR_MAX_COUNT = 300.0, 3000.0


@dataclass(frozen=True)
class FmllrOptions(Settings):
    """The transform's form, and the limits of its update."""

    heading = "The fMLLR transform"

    update_type: str = setting(
        "full", "The form of A.", choices=UPDATE_TYPES, flag="fmllr-update-type"
    )
    blocks: str = setting("3", BLOCKS_HELP, metavar="SIZES")
    min_count: float = setting(
        -1.0,
        "Frames needed for a transform.",
        shown_default="500; with a prior, 0 for the global transform",
        flag="fmllr-min-count",
    )
    num_iters: int = setting(
        40, "Maximum sweeps over the rows in an update.", low=0, flag="fmllr-num-iters"
    )
    num_em_iters: int = setting(1, "Rounds of accumulation and update.", low=1)
    prior_count: float = setting(0.0, "A prior toward the start, worth this many frames.", low=0)
    elementwise: bool = setting(False, "Update an entry at a time, inverting no G (Gales B.2).")
    det_window: str = setting(
        "", "Reject |det A| outside this, such as 0.1:1000.", metavar="LOW:HIGH"
    )

    @property
    def by_rows(self) -> bool:
        """Whether A has full blocks, whose update needs whole matrices G_i."""
        return self.update_type in ("full", "block")

    @property
    def class_threshold(self) -> float:
        """The frames that a node of the regression tree needs for a transform of its own."""
        return self.min_count if self.min_count >= 0 else KALDI_MIN_COUNT

    def least_count(self, has_prior: bool) -> float:
        """The frames that any transform must exceed. By default a prior lifts that limit."""
        return 0.0 if has_prior and self.min_count < 0 else self.class_threshold

    def check_learned_prior_applies(self) -> None:
        prior = option_name("prior")
        if self.prior_count:
            raise QfmllrError(f"{prior} and {option_name('prior_count')} are two priors; give one")
        if self.update_type not in ("full", "none") or self.elementwise:
            other = option_name("elementwise" if self.elementwise else "update_type")
            raise QfmllrError(
                f"{prior} has an update of its own, for a full A; leave out {other}, or use "
                f"{option_name('prior_count')}"
            )

    def det_limits(self) -> tuple[float, float]:
        """The least and the greatest |det A| that an update may have."""
        try:
            low, high = map(float, (self.det_window or "0:inf").split(":"))
        except ValueError:
            low = high = math.nan
        if not 0 <= low < high:
            raise QfmllrError(
                f"{option_name('det_window')} is {self.det_window!r}; it must be a low and a "
                "higher limit, like 0.1:1000"
            )
        return low, high
