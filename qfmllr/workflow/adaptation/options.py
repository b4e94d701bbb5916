"""The options of the whole job. A negative number stands for a default that depends on the job."""

from dataclasses import dataclass
from typing import NamedTuple

from qfmllr.io.corpora.speakers import SpeakerOptions
from qfmllr.settings import Settings, setting
from qfmllr.workflow.search.options import SearchOptions
from qfmllr.workflow.system import SystemOptions


@dataclass(frozen=True)
class PassOptions(Settings):
    method: str = setting("qfmllr", "Quick fMLLR, or exact.", choices=("qfmllr", "fmllr"))
    passes: int = setting(
        -1, "Estimates, each followed by a search. Negative means 1 to align, and 2 to decode."
    )
    per_utterance: bool = setting(False, "A transform for each utterance, not for each speaker.")


@dataclass(frozen=True)
class CorpusOptions(SpeakerOptions):
    channel: int = setting(
        -1,
        "The channel, from 0; -1 leaves it to mfcc.conf, or takes 0 unless it is silent.",
        low=-1,
    )
    npy: bool = setting(False, "Also write each utterance's features in OUT/npy.")
    textgrid: bool = setting(
        False, "Also write each recording's words and phones in OUT/textgrids."
    )
    textgrid_names: str = setting(
        "key",
        "Name TextGrids by key, or mirror the recordings' folders and names; input implies "
        "--textgrid.",
        choices=("key", "input"),
    )
    allow_loss: bool = setting(
        False, "Succeed even if a speaker, or a tenth of the audio, is lost."
    )


class AdaptOptions(NamedTuple):
    system: SystemOptions
    passes: PassOptions
    search: SearchOptions
    corpus: CorpusOptions
