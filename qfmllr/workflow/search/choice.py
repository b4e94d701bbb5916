"""The choice between aligning and decoding."""

from qfmllr.errors import QfmllrError
from qfmllr.settings import option_name
from qfmllr.workflow.search.aligner import Aligner
from qfmllr.workflow.search.options import SearchOptions
from qfmllr.workflow.search.recogniser import Recogniser
from qfmllr.workflow.search.searcher import Searcher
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


def open_searcher(system: System, options: SearchOptions, transcribed: bool) -> Searcher:
    """As the system's options say. If they do not, speech is aligned if it is transcribed."""
    given = system.options
    if given.graph or not (transcribed or given.lang or given.lexicon):
        return Recogniser(system, _only_graph(system), options)
    if not transcribed:
        raise QfmllrError(
            "there are no transcripts to align to: no text file, and no NAME.txt, NAME.lab or "
            f"NAME.TextGrid beside a recording; {option_name('graph')} decodes instead"
        )
    return Aligner(system, options)
