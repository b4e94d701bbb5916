"""The file `front_end`, in which a model or data directory of ours says which cepstra it has."""

import os
from pathlib import Path

from qfmllr.errors import QfmllrError
from qfmllr.io.files import read_text

RECORD = "front_end"
KALDI, OWN = "kaldi", "compute-mfcc"  # the kinds
_START = "<QfmllrFrontEnd> <Version> 1 <Kind>"
_ONLY_IN_KALDI_MODELS = ("tree", "phones.txt", "lang/L.fst", "final.occs", "num_jobs")


def record_line(kind: str) -> str:
    return f"{_START} {kind}"


def _is_unrecorded_own(directory: str) -> bool:
    """Whether version 0.1, which wrote no record, made this directory with compute-mfcc."""

    def has(name: str) -> bool:
        return Path(directory, name).exists()

    if not has("mfcc.conf") or any(map(has, _ONLY_IN_KALDI_MODELS)):
        return False
    return not has("final.mdl") or (has("lang/lexicon.txt") and has("cmvn_opts"))


def front_end_kind(directory: str) -> str:
    """KALDI or OWN. A directory that we did not write has Kaldi's cepstra."""
    if not os.path.isfile(path := os.path.join(directory, RECORD)):
        return OWN if _is_unrecorded_own(directory) else KALDI
    line = " ".join(read_text(path).split())
    for kind in (KALDI, OWN):
        if line == record_line(kind):
            return kind
    raise QfmllrError(
        f"'{path}' must hold '{record_line(KALDI)}' or '{record_line(OWN)}'; "
        "if a later version of qfmllr wrote it, upgrade"
    )
