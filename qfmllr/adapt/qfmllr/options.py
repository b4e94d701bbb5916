"""The options that Quick fMLLR has beyond those of fMLLR."""

from dataclasses import dataclass

from qfmllr.settings import Settings, setting


@dataclass(frozen=True)
class SubspaceOptions(Settings):
    """What Q-fMLLR's statistics depend on."""

    heading = "Quick fMLLR"

    rank: int = setting(2, "Dimension of the subspace of precisions.", low=1)
    safe: bool = setting(
        False, "Overstate the precisions, so that no update lowers the likelihood."
    )


@dataclass(frozen=True)
class QuickOptions(SubspaceOptions):
    """The subspace, and how far to refine the estimate by further passes over the frames."""

    heading = "Quick fMLLR"

    refine: int = setting(8, "At most this many gradient steps; 0 is the paper's method.", low=0)
    refine_tolerance: float = setting(
        0.015, "Stop refining when a step promises less than this share of the gain.", low=0
    )
