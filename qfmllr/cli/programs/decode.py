from dataclasses import dataclass

from qfmllr.arrays import Array
from qfmllr.asr.scale import USUAL_SCALE
from qfmllr.asr.search import Beam, Path, Scores, Search
from qfmllr.cli.program import Topic, program
from qfmllr.io.kaldi.models import read_hmms
from qfmllr.io.kaldi.objects import INT_VECTOR, TOKENS
from qfmllr.model.gmm import Scorer
from qfmllr.model.transitions import Model
from qfmllr.settings import Settings, setting
from qfmllr.tables.features import read_features
from qfmllr.tables.job import Job
from qfmllr.workflow.recognition import PathReport
from qfmllr.workflow.scoring import Scoring, ScoringOptions
from qfmllr.workflow.system.decoding_graph import read_decoding_graph


@dataclass(frozen=True)
class Options(Settings):
    acoustic_scale: float = setting(USUAL_SCALE, "The weight of log-likelihoods.", low=1e-3)
    beam: float = setting(13.0, "Beam of the search.", low=0.1)
    max_active: int = setting(2000, "Maximum active states per frame.", low=21)
    loglikes: str = setting("", "Write each path's frames and log-likelihood.", metavar="FILE")


@program(
    "MODEL GRAPH-DIR FEATS TEXT [ALI]", Topic.RECOGNISE, options=Options, adaptation=ScoringOptions
)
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
    gmm, transitions = read_hmms(model)
    graph, words = read_decoding_graph(graph_dir, transitions)
    search = Search(graph, transitions, gmm.num_pdfs, options.acoustic_scale)
    beam = Beam(options.beam, options.max_active)
    scoring = Scoring(job, Model(gmm, transitions), adaptation)
    hypotheses, alignments = job.write(f"ark,t:{text}", TOKENS), ali and job.write(ali, INT_VECTOR)
    report, partial = PathReport(job, gmm, options.loglikes), 0

    def decode(utterance: tuple[str, Scorer, Array]) -> tuple[str, Path | None]:
        key, scorer, frames = utterance
        return key, search.best_path(Scores.of(scorer, frames), beam)

    utterances = (
        (key, scorer, frames)
        for key, frames in read_features(job, feats, gmm.dim)
        if (scorer := scoring.scorer(key)) is not None
    )
    for key, path in job.map(decode, utterances):
        if path is None:
            job.skip(feats, key, "no path through the graph fits the utterance")
            continue
        hypotheses.write(key, [words[number] for number in path.words.tolist()])
        if alignments:
            alignments.write(key, path.alignment)
        report.add(key, path)
        partial += not path.complete
    if partial:
        job.totals(f"{partial} best paths end inside a word; a wider search may complete them.")
    report.finish()
