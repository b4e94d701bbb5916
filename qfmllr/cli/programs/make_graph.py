import os
from dataclasses import dataclass

from qfmllr.asr.transcripts import TranscriptGraphs
from qfmllr.cli.program import Topic, program
from qfmllr.errors import QfmllrError
from qfmllr.io.files import write_object
from qfmllr.io.kaldi.fst import FST
from qfmllr.io.kaldi.models import read_hmms
from qfmllr.io.kaldi.tree import read_tree
from qfmllr.io.mfa.hub import local_model
from qfmllr.model.transitions import TransitionModel
from qfmllr.settings import Settings, setting
from qfmllr.tables.job import Job
from qfmllr.workflow.system import SystemOptions, find_system, graph_building
from qfmllr.workflow.system.language_model import read_language_model
from qfmllr.workflow.system.system import OpenLexicon


@dataclass(frozen=True)
class Options(Settings):
    lang: str = setting("", "Take the words from this data/lang.", metavar="DIR")
    lexicon: str = setting("", "Take the words from this lexicon.", metavar="FILE")
    silence_phones: str = setting("", "Such as 1:2:3, if no file shows them.", metavar="LIST")


def _open_files(lang: str, model: str) -> tuple[TransitionModel, OpenLexicon]:
    _, transitions = read_hmms(model)
    beside = os.path.join(os.path.dirname(model), "tree")
    tree = read_tree(beside) if os.path.exists(f"{lang}/L.fst") and os.path.exists(beside) else None
    return transitions, OpenLexicon(TranscriptGraphs.from_lang(transitions, tree, lang), lang, [])


@program("[LANG-DIR] MODEL LM GRAPH", Topic.RECOGNISE, options=Options)
def main(job: Job, lang: str | None, model: str, lm: str, graph: str, options: Options) -> None:
    """Build a model's decoding graph from sentences, or from an ARPA language model.

    MODEL is any model that adapt takes. LM has a sentence per line, as people type it, or is an
    ARPA file; it may be gzipped. GRAPH is a directory for adapt --graph, decode or Kaldi.

    With LANG-DIR, MODEL is a file such as final.mdl, and GRAPH is only the file HCLG.fst.
    """
    if lang:
        if options != Options():
            raise QfmllrError("with LANG-DIR, give no --lang, --lexicon or --silence-phones")
        transitions, lexicon = _open_files(lang, model)
    else:
        graph_building.check_graph_directory(graph)
        system = find_system(local_model(model), SystemOptions(**vars(options)))
        transitions, lexicon = system.transitions, system.open_lexicon()
    language_model = read_language_model(lm, lexicon.graphs.matcher)
    made = graph_building.build_graph(transitions, lexicon, language_model)
    for warning in made.warnings:
        job.suspect(warning)
    if lang:
        write_object(graph, FST, made.graph)
    else:
        graph_building.write_graph_directory(graph, made, lexicon.graphs.tree.num_pdfs)
    size = f"{len(language_model.vocabulary)} words and {made.graph.num_states} states"
    job.totals(*made.tally.notes(), f"Wrote a graph of {size}.")
