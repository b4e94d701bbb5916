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
    tau: float = setting(20.0, "Weight of a Gaussian's old mean, in frames.", low=0)
    variance_tau: float = setting(30.0, "Weight of a Gaussian's old variance, in frames.", low=1)
    weight_tau: float = setting(
        10.0, "Weight of a pdf's old mixture weights, in frames per Gaussian.", low=1e-3
    )
    mllr_leaves: int = setting(
        0, "Before MAP, apply MLLR down a regression tree with this many leaves.", low=0
    )
    mllr_tau: float = setting(
        300.0, "In that tree, the weight of a parent's transform, in frames.", low=1
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        flags = self.update_flags
        if not (isinstance(flags, str) and flags and set(flags) <= set("mvw")):
            name = option_name("update_flags")
            raise QfmllrError(f"{name} is {flags!r}; it must be some of the letters m, v and w")
