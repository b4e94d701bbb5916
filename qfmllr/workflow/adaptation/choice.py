"""The choice between aligning and decoding."""

from qfmllr.errors import QfmllrError
from qfmllr.settings import option_name
from qfmllr.workflow.adaptation.aligning import AligningDriver
from qfmllr.workflow.adaptation.decoding import DecodingDriver
from qfmllr.workflow.adaptation.driver import Driver
from qfmllr.workflow.adaptation.options import PassOptions
from qfmllr.workflow.search.aligner import Aligner
from qfmllr.workflow.search.options import SearchOptions
from qfmllr.workflow.search.recogniser import open_recogniser
from qfmllr.workflow.system import System


def _only_graph(system: System) -> str:
    graphs = system.graph_dirs()
    if len(graphs) != 1:
        found = f"several graphs, such as '{graphs[0]}'" if graphs else "no graph/HCLG.fst"
        raise QfmllrError(
            f"there are no transcripts, and '{system.path}' has {found}; "
            f"give {option_name('graph')}, or put NAME.txt beside each recording"
        )
    return graphs[0]


def open_driver(
    system: System, passes: PassOptions, search: SearchOptions, transcribed: bool, shift: float
) -> Driver:
    """As the system's options say. If they do not, speech is aligned if it is transcribed."""
    given = system.options
    if given.graph or not (transcribed or given.lang or given.lexicon):
        return DecodingDriver(system, open_recogniser(system, _only_graph(system), search), passes)
    if not transcribed:
        raise QfmllrError(
            "there are no transcripts to align to: no text file, and no NAME.txt, NAME.lab or "
            f"NAME.TextGrid beside a recording; {option_name('graph')} decodes instead"
        )
    return AligningDriver(system, Aligner(system, search), passes, shift)
