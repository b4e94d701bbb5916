"""The options of CDF matching."""

from dataclasses import dataclass

from qfmllr.errors import QfmllrError
from qfmllr.settings import Settings, option_name, setting

MAX_STEPS = 1_000_000


@dataclass(frozen=True)
class MapOptions(Settings):
    """How fine and how strong a map is, and how much speech it needs."""

    heading = "The CDF map"

    num_steps: int = setting(1000, "Equal steps of probability in a table.", low=1)
    min_count: float = setting(
        500.0, "With fewer frames, a map goes only part of the way from the identity.", low=0
    )
    strength: float = setting(1.0, "The share of the way from the identity that a map goes.", low=0)
    num_dims: int = setting(
        0, "Map only the first N dimensions, such as the cepstra before deltas; 0 is all.", low=0
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.num_steps > MAX_STEPS:
            name = option_name("num_steps")
            raise QfmllrError(f"{name} is {self.num_steps}; the limit is {MAX_STEPS}")
        if self.strength > 1:
            raise QfmllrError(f"{option_name('strength')} is {self.strength:g}; the limit is 1")
