"""The choice between aligning and decoding."""

from functools import cached_property
from typing import TYPE_CHECKING

from qfmllr import log
from qfmllr.errors import QfmllrError
from qfmllr.io.corpora.corpus import Corpus
from qfmllr.settings import option_name
from qfmllr.workflow.adaptation.aligning import AligningDriver
from qfmllr.workflow.adaptation.decoding import DecodingDriver
from qfmllr.workflow.adaptation.driver import Driver
from qfmllr.workflow.adaptation.mixed import MixedDriver
from qfmllr.workflow.adaptation.options import PassOptions
from qfmllr.workflow.search.aligner import Aligner
from qfmllr.workflow.search.options import SearchOptions
from qfmllr.workflow.search.recogniser import open_recogniser, recogniser_of_language_model
from qfmllr.workflow.system import System

if TYPE_CHECKING:
    from qfmllr.workflow.system.language_model import Source


def _only_graph(system: System) -> str:
    graphs = system.graph_dirs()
    if len(graphs) != 1:
        found = f"several graphs, such as '{graphs[0]}'" if graphs else "no graph/HCLG.fst"
        raise QfmllrError(
            f"there are no transcripts, and '{system.path}' has {found}; "
            f"give {option_name('lm')} or {option_name('graph')}, "
            "or put NAME.txt beside each recording"
        )
    return graphs[0]


class Drivers:
    """Those of one system. Each is made on its first use. `lm` takes the place of the option."""

    def __init__(
        self,
        system: System,
        passes: PassOptions,
        search: SearchOptions,
        frame_shift: float,
        lm: "Source | None" = None,
    ):
        self._system, self._passes, self._search, self._shift = system, passes, search, frame_shift
        self._lm = system.options.lm or None if lm is None else lm

    @cached_property
    def aligning(self) -> AligningDriver:
        aligner = Aligner(self._system, self._search)
        return AligningDriver(self._system, aligner, self._passes, self._shift)

    @cached_property
    def decoding(self) -> DecodingDriver:
        system, search = self._system, self._search
        if self._lm is None:
            recogniser = open_recogniser(system, _only_graph(system), search)
        else:
            recogniser = recogniser_of_language_model(system, self._lm, search)
        return DecodingDriver(system, recogniser, self._passes, self._shift)

    @cached_property
    def mixed(self) -> MixedDriver:
        return MixedDriver(self.aligning, self.decoding)

    def for_corpus(self, corpus: Corpus) -> Driver:
        """Speech is aligned if it has transcripts, and else decoded.

        With a graph or a language model, a corpus that has all its transcripts is decoded, and they
        are its references. So are they if there is no lexicon to align with.
        """
        given, has_text = self._system.options, any(corpus.texts.values())
        if not (given.graph or given.lm):
            if not has_text and (given.lang or given.lexicon):
                raise QfmllrError(
                    "there are no transcripts to align to: no text file, and no NAME.txt, NAME.lab "
                    f"or NAME.TextGrid beside a recording; {option_name('graph')} decodes instead"
                )
            return self.aligning if has_text else self.decoding
        usable = (each for each in corpus.segments.values() if not each.fault)
        decoding = self.decoding
        if has_text and any(each.text is None for each in usable):
            try:
                return self.mixed
            except QfmllrError as error:
                if given.lang or given.lexicon:
                    raise
                log.warning(f"all the speech is decoded, as nothing can be aligned: {error}")
        return decoding

    def for_new_model(self, corpus: Corpus) -> Driver:
        """A language model never keeps a new model from learning the transcripts."""
        return self.mixed if self._lm and any(corpus.texts.values()) else self.for_corpus(corpus)
