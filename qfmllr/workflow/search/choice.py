"""The choice between aligning and decoding."""

from qfmllr.errors import QfmllrError
from qfmllr.settings import option_name
from qfmllr.workflow.adaptation.options import PassOptions, SystemOptions
from qfmllr.workflow.search.aligner import open_aligner
from qfmllr.workflow.search.recogniser import open_recogniser
from qfmllr.workflow.search.searcher import Searcher
from qfmllr.workflow.system.system import System


def open_searcher(
    system: System, where: SystemOptions, options: PassOptions, transcribed: bool
) -> Searcher:
    """As the options say. If they do not, speech is aligned if it is transcribed."""
    if where.graph or not (transcribed or where.lang or where.lexicon):
        return open_recogniser(system, where, options)
    if not transcribed:
        raise QfmllrError(
            "there are no transcripts to align to: no text file, and no NAME.txt, NAME.lab or "
            f"NAME.TextGrid beside a recording; {option_name('graph')} decodes instead"
        )
    return open_aligner(system, where, options)
