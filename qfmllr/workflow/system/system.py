"""What every program needs of a trained system, wherever its files are kept."""

import copy
import os
import re
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np

from qfmllr.asr.transcripts import TranscriptGraphs
from qfmllr.errors import QfmllrError
from qfmllr.frontend.front_end import Framing, FrontEnd
from qfmllr.frontend.pipeline import Pipeline
from qfmllr.io.files import read_bytes
from qfmllr.io.front_end_record import KALDI
from qfmllr.io.kaldi import recipe
from qfmllr.io.kaldi.lang import read_numbers, read_symbols
from qfmllr.io.methods.habits import HABITS_FILE, parse_habits
from qfmllr.model.gmm import Gmm
from qfmllr.model.methods.fmllr_prior import FmllrPrior
from qfmllr.model.transitions import Model, TransitionModel
from qfmllr.settings import integers, option_name
from qfmllr.workflow.system.options import SystemOptions

PRIOR_FILE = "fmllr.prior"
_SUBFOLDERS = ("phones", "conf", "acoustic", "dictionary")  # that a model or a lang may have
_SILENCE_NAME = re.compile(r"(sil|sp|spn|nsn)(_[beis])?", re.IGNORECASE)


class AcousticModels(NamedTuple):
    transitions: TransitionModel
    gmm: Gmm  # final.mdl's, for adapted features
    alignment_gmm: Gmm  # for unadapted features; the same object if there is no alignment model

    def with_alignment_model(self, name: str, model: Model) -> "AcousticModels":
        """Its Gaussians must correspond to those of final.mdl, which takes its posteriors."""
        gmm, transitions = model
        if not (
            transitions is not None
            and np.array_equal(transitions.tuples, self.transitions.tuples)
            and gmm.dim == self.gmm.dim
            and np.array_equal(gmm.offsets, self.gmm.offsets)
        ):
            raise QfmllrError(f"'{name}' does not have the states and Gaussians of final.mdl")
        return self._replace(alignment_gmm=gmm)


class OpenLexicon(NamedTuple):
    graphs: TranscriptGraphs
    source: str  # the lexicon file or language directory
    silence_phones: list[int]


class System(ABC):
    """Each part is read and checked on its first use. After `open_system`, threads may share it."""

    front_end_kind = KALDI
    alignment_scale = 0.1  # the acoustic scale that the model's own toolkit aligns with
    wide_beam_seconds = np.inf  # longer utterances are aligned with a wide beam from the start

    def __init__(self, path: str, options: SystemOptions):
        self.path, self.options = path, options

    @abstractmethod
    def _read_models(self) -> AcousticModels: ...

    @abstractmethod
    def _read_pipeline(self) -> Pipeline: ...

    @abstractmethod
    def _read_front_end(self) -> FrontEnd | None: ...

    @abstractmethod
    def _read_phones(self) -> dict[str, int] | None: ...

    @abstractmethod
    def open_lexicon(self) -> OpenLexicon:
        """The lexicon that the options name, or else the model's own."""

    @abstractmethod
    def stored_prior(self) -> tuple[str, FmllrPrior] | None:
        """The learned prior that is kept with the model, and its file's name."""

    @abstractmethod
    def copy_parts(self, folder: Path) -> None:
        """Write all that a model of this system needs, but for its Gaussians and its prior."""

    def stored_habits(self) -> Mapping[str, float]:
        """Those of the labeller whose corrections the model was adapted to; empty if none."""
        path = f"{self.path}/{HABITS_FILE}"
        return parse_habits(read_bytes(path), path) if os.path.exists(path) else {}

    def alignment_model_names(self) -> list[str]:
        """The files that a new model's alignment model goes in."""
        return ["final.alimdl"]

    def with_gaussians(self, gmm: Gmm, alignment_gmm: Gmm) -> "System":
        other = copy.copy(self)
        other.models = self.models._replace(gmm=gmm, alignment_gmm=alignment_gmm)
        return other

    @cached_property
    def models(self) -> AcousticModels:
        return self._read_models()

    @cached_property
    def pipeline(self) -> Pipeline:
        """From static features to the model's."""
        return self._read_pipeline()

    @cached_property
    def front_end(self) -> FrontEnd | None:
        """None if no file describes it. A job that reads audio uses `checked_front_end`."""
        return self._read_front_end()

    @cached_property
    def phones(self) -> dict[str, int] | None:
        """The model's own phones.txt, if it has one."""
        return self._read_phones()

    @property
    def transitions(self) -> TransitionModel:
        return self.models.transitions

    @property
    def gmm(self) -> Gmm:
        return self.models.gmm

    @property
    def alignment_gmm(self) -> Gmm:
        return self.models.alignment_gmm

    @property
    def framing(self) -> Framing:
        """The front end's; Kaldi's usual one if there is none."""
        return self.front_end.framing if self.front_end else Framing()

    def takes(self, dim: int) -> bool:
        """Whether static features of this dimension lead to the model's."""
        return self.pipeline.accepts(dim) and self.pipeline.output_dim(dim) == self.gmm.dim

    def misfit(self, dim: int) -> str:
        """The end of a message about static features that the model cannot take."""
        return (
            f"{dim} numbers per frame, from which {self.pipeline.describe()} cannot make the "
            f"{self.gmm.dim} that '{self.path}' needs"
        )

    def no_front_end(self) -> QfmllrError:
        return QfmllrError(
            f"there is no mfcc.conf in '{self.path}' or in a recipe's conf/ around it; "
            f"give {option_name('mfcc_config')}, with the options that the model was trained on "
            "(an empty file means Kaldi's defaults)"
        )

    def checked_front_end(self) -> FrontEnd:
        """The front end, for a job that starts from audio."""
        if self.front_end is None:
            raise self.no_front_end()
        front_end = self._with_any_pitch(self.front_end)
        if not self.takes(front_end.dim):
            raise QfmllrError(f"'{front_end.source}' gives {self.misfit(front_end.dim)}")
        return front_end

    def own_front_end(self) -> FrontEnd | None:
        """`checked_front_end` as it would be without --mfcc-config; None if that is an error."""
        other = copy.copy(self)
        other.options = replace(self.options, mfcc_config="")
        try:
            other.front_end = other._read_front_end()
            return other.checked_front_end()
        except QfmllrError:
            return None

    def _with_any_pitch(self, front_end: FrontEnd) -> FrontEnd:
        """With the pitch that the model takes, if `front_end` does not include it."""
        return front_end

    def files(self) -> list[str]:
        """Every file that results may depend on."""
        given, found = self.options, []
        places = [self.path, given.lang, given.lexicon, given.lm, given.prior, *self.graph_dirs()]
        places += [
            recipe.find_lang(self.path) or "",
            self.front_end.source if self.front_end else "",
        ]
        for place in filter(None, places):
            top = Path(place)
            folders = [top, *(top / name for name in _SUBFOLDERS)]
            inside = (path for folder in folders if folder.is_dir() for path in folder.iterdir())
            found += sorted(str(path) for path in (top, *inside) if path.is_file())
        return found

    def graph_dirs(self) -> list[str]:
        """The decoding graph that the options name, or the model's only one, or else all it has."""
        return [self.options.graph] if self.options.graph else recipe.find_graphs(self.path)

    def silence_phones(self, place: str = "", names: Mapping[int, str] | None = None) -> list[int]:
        """As the options list them; else as `place` or the model's folders do; else by name."""
        if self.options.silence_phones:
            return integers(self.options.silence_phones, option_name("silence_phones"))
        places = [*filter(None, [place]), f"{self.path}/lang", *self.graph_dirs(), self.path]
        for folder in places:
            if os.path.exists(listed := f"{folder}/phones/silence.csl"):
                return read_numbers(listed)
        tables = (f"{folder}/phones.txt" for folder in places)
        if not names and (table := next(filter(os.path.exists, tables), None)):
            names = {number: name for name, number in read_symbols(table).items()}
        if phones := [n for n, name in (names or {}).items() if _SILENCE_NAME.fullmatch(name)]:
            return phones
        raise QfmllrError(
            f"cannot tell the silence phones of '{self.path}'; "
            f"give their numbers as {option_name('silence_phones')}"
        )
