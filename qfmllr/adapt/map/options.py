"""The options of adapting a whole model."""

from dataclasses import dataclass

from qfmllr.errors import QfmllrError
from qfmllr.settings import Settings, option_name, setting


@dataclass(frozen=True)
class ModelOptions(Settings):
    """The defaults are those of Kaldi's train_map.sh."""

    heading = "The update"

    update_flags: str = setting(
        "m", "What changes: any of m for means, v for variances, w for weights.", metavar="FLAGS"
    )
    tau: float = setting(20.0, "Frames that a Gaussian's old mean is worth.", low=0)
    variance_tau: float = setting(30.0, "Frames that a Gaussian's old variance is worth.", low=1)
    weight_tau: float = setting(
        10.0, "Frames per Gaussian that a pdf's old weights are worth.", low=1e-3
    )
    mllr_leaves: int = setting(
        0, "Before MAP, apply MLLR down a regression tree with this many leaves.", low=0
    )
    mllr_tau: float = setting(
        300.0, "Frames that the transform of a node's parent is worth, in that tree.", low=1
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        flags = self.update_flags
        if not (isinstance(flags, str) and flags and set(flags) <= set("mvw")):
            name = option_name("update_flags")
            raise QfmllrError(f"{name} is {flags!r}; it must be some of the letters m, v and w")


# Those of `adapt --write-model`, chosen on the development speakers of egs/adapt.
POPULATION = ModelOptions(update_flags="mvw", tau=10.0, mllr_leaves=256)
