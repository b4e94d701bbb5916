from qfmllr.cli.program import Topic, program
from qfmllr.io.kaldi.models import read_hmms
from qfmllr.tables.job import Job


@program("LANG-DIR MODEL ARPA HCLG", Topic.TRAIN)
def main(job: Job, lang: str, model: str, arpa: str, hclg: str) -> None:
    """Build the decoding graph of a context-independent model and an ARPA language model."""
    from qfmllr.asr.graph import decoding_graph
    from qfmllr.io.kaldi.lang import read_lang
    from qfmllr.io.language.grammar import read_arpa, write_graph

    _, transitions = read_hmms(model)
    lexicon = read_lang(lang, transitions)
    graph = decoding_graph(transitions, lexicon, read_arpa(arpa, lexicon.words))
    write_graph(hclg, graph)
    job.totals(f"Wrote a graph of {graph.num_states} states.")
