from collections.abc import Iterator
from dataclasses import dataclass

from qfmllr import log
from qfmllr.arrays import Array
from qfmllr.asr.search import Beam, Path, Scores
from qfmllr.asr.words import Word, WordTally
from qfmllr.cli.program import Topic, program
from qfmllr.errors import QfmllrError
from qfmllr.io.kaldi.models import read_hmms
from qfmllr.io.kaldi.objects import INT_VECTOR, TOKENS
from qfmllr.model.gmm import Scorer
from qfmllr.model.transitions import Model
from qfmllr.settings import Settings, setting
from qfmllr.tables.features import read_features
from qfmllr.tables.job import Job
from qfmllr.workflow.recognition import PathReport
from qfmllr.workflow.scoring import Scoring, ScoringOptions
from qfmllr.workflow.search.alignment import BestPaths, words_to_align
from qfmllr.workflow.search.graph_sources import EqualPaths, open_graph_source


@dataclass(frozen=True)
class Options(Settings):
    acoustic_scale: float = setting(0.1, "The weight of log-likelihoods in the graph.", low=1e-3)
    beam: float = setting(10.0, "Beam of the search.", low=0.1)
    retry_beam: float = setting(200.0, "The beam of a second try, if the first fails.", low=0.1)
    equal: bool = setting(False, "Share the frames evenly among the states, for a flat start.")
    loglikes: str = setting("", "Write each path's frames and log-likelihood.", metavar="FILE")


@program(
    "MODEL LANG-DIR FEATS TEXT ALI", Topic.RECOGNISE, options=Options, adaptation=ScoringOptions
)
def main(
    job: Job,
    model: str,
    lang: str,
    feats: str,
    text: str,
    ali: str,
    options: Options,
    adaptation: ScoringOptions,
) -> None:
    """Align speech to the transcripts in the file TEXT, as transition-ids, under any adaptation.

    LANG-DIR comes from make-lang, or is Kaldi's data/lang if the model's tree lies beside it. It
    may also be the directory of an HCLG.fst and words.txt, which must be able to produce each
    transcript. Transcripts may be typed, with capitals and punctuation.
    """
    gmm, transitions = read_hmms(model)
    aligner: BestPaths | EqualPaths
    if options.equal:
        aligner = EqualPaths(lang, transitions)
    else:
        source = open_graph_source(lang, model, transitions)
        beams = [Beam(options.beam), Beam(options.retry_beam)]
        aligner = BestPaths(source, transitions, gmm.num_pdfs, options.acoustic_scale, beams)
    scoring = Scoring(job, Model(gmm, transitions), adaptation)
    transcripts, alignments = job.lookup(f"ark:{text}", TOKENS), job.write(ali, INT_VECTOR)
    report, tally = PathReport(job, gmm, options.loglikes), WordTally()

    def utterances() -> Iterator[tuple[str, list[Word], Scorer, Array]]:
        for key, frames in read_features(job, feats, gmm.dim):
            if (typed := transcripts.get(key)) is None:
                job.skip(text, key, "the utterance has no transcript")
            elif (scorer := scoring.scorer(key)) is not None:
                try:
                    words = words_to_align(aligner.source.words, " ".join(typed), len(frames))
                except QfmllrError as error:
                    job.skip(text, key, str(error))
                    continue
                tally.add(words)
                yield key, words, scorer, frames

    def align(utterance: tuple[str, list[Word], Scorer, Array]) -> tuple[str, Path | str]:
        """The path, or why there is none."""
        key, words, scorer, frames = utterance
        try:
            if isinstance(aligner, EqualPaths):
                path = aligner.path(words, scorer, frames)
            else:
                path = aligner.path(aligner.transcript(words), Scores.of(scorer, frames))
        except QfmllrError as error:
            return key, str(error)
        return key, path or f"the {len(words)} words do not fit the {len(frames)} frames"

    for key, outcome in job.map(align, utterances()):
        if isinstance(outcome, str):
            job.skip(text, key, outcome)
        else:
            alignments.write(key, outcome.alignment)
            report.add(key, outcome)
    for line in aligner.source.warnings(tally):
        log.warning(f"'{text}': {line}")
    job.totals(*tally.notes())
    report.finish()
