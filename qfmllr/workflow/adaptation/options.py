"""The options of the whole job. A negative number stands for a default that depends on the job."""

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

from qfmllr.errors import QfmllrError
from qfmllr.io.corpora.speakers import SpeakerOptions
from qfmllr.settings import Settings, option_name, setting
from qfmllr.workflow.adaptation.acceptance import Acceptance
from qfmllr.workflow.search.options import SearchOptions
from qfmllr.workflow.system import SystemOptions

METHOD_NAMES = {
    "cdf": "CDF matching",
    "qfmllr": "Quick fMLLR",
    "fmllr": "fMLLR",
    "ivector": "i-vectors",
    "mllr": "WPC-MLLR",
}
_STAGE_OF = {"cdf": 0, "qfmllr": 1, "fmllr": 1, "ivector": 2, "mllr": 3}


@dataclass(frozen=True)
class Shortcuts:
    """In frames. They were chosen on native-dev and learners-dev of egs/adapt/prepare.py."""

    coarse_frames: int = 15_000  # with fewer, a transform learns the errors of a coarse alignment
    halved_frames: int = 20_000  # of a longer alignment, an estimate takes every second frame
    enough_frames: int = 100_000  # an estimate takes an even sample of at most so many
    decoded_frames: tuple[int, int] = 20_000, 2500  # of a speaker, in the last pass and the first
    decoded_utterances: int = 3  # at least so many give those frames


SHORTCUTS = Shortcuts()


@dataclass(frozen=True)
class PassOptions(Settings):
    heading = "The methods"

    method: str = setting(
        "qfmllr",
        "One or more, in this order: cdf; qfmllr or fmllr; ivector; mllr.",
        metavar="LIST",
    )
    cdf: str = setting("", "For cdf: the reference, from make_cdf.sh or est-cdf.", metavar="FILE")
    ivector_extractor: str = setting("", "For ivector: from train-ivector.", metavar="FILE")
    passes: int = setting(
        -1,
        "Number of estimates, each followed by a search.",
        shown_default="1 to align, 3 to decode",
    )
    per_utterance: bool = setting(False, "A transform for each utterance, not for each speaker.")
    cdf_strength: float = setting(0.5, "For cdf: how far a map goes; the paper's is 1.", low=0)

    @property
    def methods(self) -> list[str]:
        return [name.strip() for name in self.method.split(",")]

    @property
    def takes_shortcuts(self) -> bool:
        """Exact fMLLR is for those who want Kaldi's transforms, from all frames and Gaussians."""
        return "fmllr" not in self.methods

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.cdf_strength > 1:
            name = option_name("cdf_strength")
            raise QfmllrError(f"{name} is {self.cdf_strength:g}; the limit is 1")
        subject = f"{option_name('method')} is {self.method!r}"
        if not isinstance(self.method, str) or not set(self.methods) <= set(_STAGE_OF):
            raise QfmllrError(f"{subject}; it must list some of {', '.join(_STAGE_OF)}")
        for first, second in pairwise(self.methods):
            if _STAGE_OF[first] == _STAGE_OF[second]:
                raise QfmllrError(f"{subject}; {first} and {second} do the same job, so give one")
            if _STAGE_OF[first] > _STAGE_OF[second]:
                raise QfmllrError(
                    f"{subject}, but {second} must come before {first}: cdf changes the cepstra, "
                    "qfmllr or fmllr the features made from them, "
                    "and then ivector and mllr the model"
                )
        for name, file in (("cdf", "cdf"), ("ivector", "ivector_extractor")):
            if name in self.methods and not getattr(self, file):
                raise QfmllrError(f"{subject}, and {name} needs {option_name(file)}")
            if getattr(self, file) and name not in self.methods:
                raise QfmllrError(
                    f"{subject}, so {option_name(file)} would not be used; add {name}"
                )


@dataclass(frozen=True)
class AudioOptions(SpeakerOptions):
    heading = "The recordings"

    channel: int = setting(
        -1,
        "The channel, from 0; -1 leaves it to mfcc.conf, or takes 0 unless it is silent.",
        low=-1,
    )
    reference: str = setting(
        "",
        "Corrected TextGrids, named as in OUT/textgrids, to keep and to learn from.",
        metavar="DIR",
    )


@dataclass(frozen=True)
class CorpusOptions(Acceptance, AudioOptions):
    heading = "The results"

    write_model: str = setting(
        "",
        "Also write a model adapted to all the speakers: a folder, or for an MFA model a .zip.",
        metavar="PATH",
    )
    alignment_dir: str = setting(
        "", "Also write what Kaldi's align_fmllr.sh leaves, for train_sat.sh.", metavar="DIR"
    )
    nj: int = setting(1, "The number of jobs that --alignment-dir is split for.", low=1)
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
    resume: bool = setting(False, "Continue a run that was stopped, with the same results.")
    num_parts: int = setting(1, "Split the speakers into this many parts, for a cluster.", low=1)
    part: int = setting(
        0, "Do only this part, from 1; merge-results joins them.", low=0, shown_default="all"
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.nj > 1 and not self.alignment_dir:
            raise QfmllrError(
                f"{option_name('nj')} only splits {option_name('alignment_dir')}; "
                f"{option_name('num_threads')} sets the number of cores"
            )
        if self.part > self.num_parts or (self.num_parts > 1 and not self.part):
            raise QfmllrError(f"{option_name('part')} must be from 1 to {self.num_parts}")


class AdaptOptions(NamedTuple):
    system: SystemOptions
    passes: PassOptions
    search: SearchOptions
    corpus: CorpusOptions
