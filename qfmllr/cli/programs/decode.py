from dataclasses import dataclass

from qfmllr.cli.program import program
from qfmllr.errors import QfmllrError
from qfmllr.io.objects import INT_VECTOR, TOKENS
from qfmllr.model.transitions import Model
from qfmllr.settings import Settings, setting
from qfmllr.tables.features import read_features
from qfmllr.tables.job import Job
from qfmllr.workflow.recognition import PathReport, read_hmms
from qfmllr.workflow.scoring import Scoring, ScoringOptions


@dataclass(frozen=True)
class Options(Settings):
    acoustic_scale: float = setting(0.0833, "The weight of log-likelihoods in the graph.", low=1e-3)
    beam: float = setting(13.0, "Drop paths this far behind the best.", low=0.1)
    max_active: int = setting(2000, "The most states to keep at a frame.", low=21)
    loglikes: str = setting("", "Write each path's frames and log-likelihood.", metavar="FILE")


@program("MODEL GRAPH-DIR FEATS TEXT [ALI]", options=Options, adaptation=ScoringOptions)
def main(
    job: Job,
    model: str,
    graph_dir: str,
    feats: str,
    text: str,
    ali: str | None,
    options: Options,
    adaptation: ScoringOptions,
) -> None:
    """Recognise speech with a GMM system, ours or Kaldi's, under any adaptation.

    GRAPH-DIR holds HCLG.fst and words.txt. The file TEXT gets each key with its words, and the
    table ALI the best path's transition-ids.
    """
    from qfmllr.asr.fst_search import Search
    from qfmllr.asr.langdir import read_graph
    from qfmllr.io.lang import read_symbols

    gmm, transitions = read_hmms(model)
    graph = read_graph(f"{graph_dir}/HCLG.fst", transitions)
    words = {number: word for word, number in read_symbols(f"{graph_dir}/words.txt").items()}
    scoring = Scoring(job, Model(gmm, transitions), adaptation)
    search = Search(transitions.pdf_of, options.acoustic_scale)
    hypotheses, alignments = job.write(f"ark,t:{text}", TOKENS), ali and job.write(ali, INT_VECTOR)
    report, partial = PathReport(job, transitions, options.loglikes), 0

    for key, frames in read_features(job, feats, gmm.dim):
        if (scorer := scoring.scorer(key)) is None:
            continue
        loglikes = scorer.log_likelihoods(frames)
        if (path := search.best_path(graph, loglikes, options.beam, options.max_active)) is None:
            job.skip(feats, key, "no path through the graph fits the utterance")
            continue
        if unknown := [number for number in path.words if number not in words]:
            raise QfmllrError(f"'{graph_dir}/words.txt' lacks word {unknown[0]} of HCLG.fst")
        hypotheses.write(key, [words[number] for number in path.words])
        if alignments:
            alignments.write(key, path.alignment)
        report.add(key, loglikes, path.alignment)
        partial += not path.complete
    if partial:
        job.totals(f"{partial} best paths end inside a word; a wider search may complete them.")
    report.finish()
