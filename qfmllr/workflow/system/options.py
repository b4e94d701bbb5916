"""The options that say where the parts of a system are."""

from dataclasses import dataclass

from qfmllr.errors import QfmllrError
from qfmllr.settings import Settings, option_name, setting


@dataclass(frozen=True)
class SystemOptions(Settings):
    heading = "The parts of the model, if they are not in the usual places"

    lang: str = setting("", "Align to the transcripts, with this data/lang.", metavar="DIR")
    lexicon: str = setting("", "Align to the transcripts, with this lexicon.", metavar="FILE")
    graph: str = setting("", "Decode, with this HCLG.fst and words.txt.", metavar="DIR")
    lm: str = setting(
        "", "Decode, with a graph made from these sentences or this ARPA file.", metavar="FILE"
    )
    mfcc_config: str = setting("", "The front end that the model was trained on.", metavar="FILE")
    silence_phones: str = setting(
        "", "Such as 1:2:3, if no phones/silence.csl or phones.txt shows them.", metavar="LIST"
    )
    prior: str = setting("", "A prior from train-fmllr-prior.", metavar="FILE")
    prior_count: float = setting(
        -1.0,
        "A prior toward no change, worth this many frames.",
        shown_default="a learned prior if MODEL has fmllr.prior or trans.*; else 300, fading",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        for pair in ("lang", "lexicon"), ("graph", "lm"):
            if all(getattr(self, name) for name in pair):
                both = " and ".join(map(option_name, pair))
                raise QfmllrError(f"{both} both say what to search; give only one")
        if self.prior_count == float("inf"):
            raise QfmllrError(f"{option_name('prior_count')} must be finite")
        if self.prior and self.prior_count >= 0:
            both = f"{option_name('prior')} and {option_name('prior_count')}"
            raise QfmllrError(f"{both} are two priors; give one")
