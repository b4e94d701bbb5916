"""The options of a search. A negative number stands for a default that depends on the job."""

import os
from dataclasses import dataclass, fields

from qfmllr.asr.scale import USUAL_SCALE, usual_scale
from qfmllr.errors import QfmllrError, located
from qfmllr.io.kaldi.config import read_values
from qfmllr.settings import Settings, option_name, setting


@dataclass(frozen=True)
class SearchOptions(Settings):
    heading = "The search"

    acoustic_scale: float = setting(
        -1.0,
        "The weight of log-likelihoods.",
        shown_default="0.1 to align, or 0.083333 with an MFA model; by speaker to decode",
    )
    beam: float = setting(
        -1.0, "Beam of the final pass.", shown_default="10 to align, 10.5 to decode"
    )
    max_active: int = setting(-1, "Maximum active states in the final pass.", shown_default="2000")
    repair: bool = setting(
        True, "Align doubtful utterances again, with room for wrong or missing text."
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("acoustic_scale", "beam", "max_active"):
            if not 0 < abs(getattr(self, name)) < float("inf"):
                raise QfmllrError(f"{option_name(name)} must be finite, and not 0")


@dataclass(frozen=True)
class Limits(Settings):
    """Those of the final pass. These defaults are for decoding, if there is no decode.conf.

    Many states are needed only where a word starts. So a narrow beam with room for many states
    makes fewer errors, in the same time, than a wide beam with room for few.
    """

    acoustic_scale: float = setting(USUAL_SCALE, "The weight of log-likelihoods.", low=1e-3)
    beam: float = setting(10.5, "Beam of the search.", low=0.1)
    max_active: int = setting(2000, "Maximum active states per frame.", low=1)

    def overridden_by(self, options: SearchOptions) -> "Limits":
        return Limits(
            options.acoustic_scale if options.acoustic_scale > 0 else self.acoustic_scale,
            options.beam if options.beam > 0 else self.beam,
            options.max_active if options.max_active > 0 else self.max_active,
        )


def decoding_limits(config: str, options: SearchOptions, frame_shift: float) -> tuple[Limits, bool]:
    """From the options, then a decode.conf if it exists; and whether either gives the scale."""
    given = {}
    if os.path.exists(config):
        given = read_values(config, fields(Limits), ignored=("verbose", "num-threads"))
    with located(f"'{config}'"):
        limits = Limits(**{"acoustic_scale": usual_scale(frame_shift), **given})
    return limits.overridden_by(options), "acoustic_scale" in given or options.acoustic_scale > 0
