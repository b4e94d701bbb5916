"""The options of the whole job. A negative number stands for a default that depends on the job."""

from dataclasses import dataclass

from qfmllr.errors import QfmllrError
from qfmllr.settings import Settings, option_name, setting


@dataclass(frozen=True)
class SystemOptions(Settings):
    """The model's companions, where they are not to be found in a recipe's usual places."""

    lang: str = setting("", "Align to the transcripts, with this data/lang.", metavar="DIR")
    lexicon: str = setting("", "Align to the transcripts, with this lexicon.", metavar="FILE")
    graph: str = setting("", "Decode, with this HCLG.fst and words.txt.", metavar="DIR")
    mfcc_config: str = setting("", "The front end that the model was trained on.", metavar="FILE")
    silence_phones: str = setting(
        "", "Such as 1:2:3, if no phones/silence.csl or phones.txt shows them.", metavar="LIST"
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        given = [option_name(name) for name in ("lang", "lexicon", "graph") if getattr(self, name)]
        if len(given) > 1:
            raise QfmllrError(f"{given[0]} and {given[1]} both say what to search; give only one")


@dataclass(frozen=True)
class PassOptions(Settings):
    method: str = setting("qfmllr", "Quick fMLLR, or exact.", choices=("qfmllr", "fmllr"))
    prior_count: float = setting(
        -1.0,
        "A prior toward no change, worth so many frames. Negative means a learned prior if MODEL "
        "has fmllr.prior or trans.*, and else 300.",
    )
    prior: str = setting("", "A prior from train-fmllr-prior.", metavar="FILE")
    passes: int = setting(
        -1, "Estimates, each followed by a search. Negative means 1 to align, and 2 to decode."
    )
    per_utterance: bool = setting(False, "A transform for each utterance, not for each speaker.")
    acoustic_scale: float = setting(
        -1.0, "The weight of log-likelihoods. Negative means 0.1 to align, and 0.0667 to decode."
    )
    beam: float = setting(-1.0, "The last search's. Negative means 10 to align, and 13 to decode.")
    max_active: int = setting(
        -1,
        "The most states in the last search. Negative means 2000 to align, and 600 to decode.",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.prior_count == float("inf"):
            raise QfmllrError(f"{option_name('prior_count')} must be finite")
        if self.prior and self.prior_count >= 0:
            both = f"{option_name('prior')} and {option_name('prior_count')}"
            raise QfmllrError(f"{both} are two priors; give one")
        for name in ("acoustic_scale", "beam", "max_active"):
            if not 0 < abs(getattr(self, name)) < float("inf"):
                raise QfmllrError(f"{option_name(name)} must be finite, and not 0")


@dataclass(frozen=True)
class CorpusOptions(Settings):
    channel: int = setting(
        -1, "The channel, from 0; -1 leaves it to mfcc.conf, or takes 0.", low=-1
    )
    npy: bool = setting(False, "Also write each utterance's features in OUT/npy.")
    textgrid: bool = setting(
        False, "Also write each recording's words and phones in OUT/textgrids."
    )
    allow_loss: bool = setting(
        False, "Succeed even if a speaker, or a tenth of the audio, is lost."
    )
