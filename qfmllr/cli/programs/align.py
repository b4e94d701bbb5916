import os
from dataclasses import dataclass
from functools import partial

from qfmllr.cli.program import program
from qfmllr.io.objects import INT_VECTOR, TOKENS
from qfmllr.model.transitions import Model
from qfmllr.settings import Settings, setting
from qfmllr.tables.features import read_features
from qfmllr.tables.job import Job
from qfmllr.workflow.recognition import PathReport, read_hmms
from qfmllr.workflow.scoring import Scoring, ScoringOptions


@dataclass(frozen=True)
class Options(Settings):
    acoustic_scale: float = setting(0.1, "The weight of log-likelihoods in the graph.", low=1e-3)
    beam: float = setting(10.0, "Drop paths this far behind the best.", low=0.1)
    retry_beam: float = setting(200.0, "The beam of a second try, if the first fails.", low=0.1)
    equal: bool = setting(False, "Share the frames evenly among the states, for a flat start.")
    loglikes: str = setting("", "Write each path's frames and log-likelihood.", metavar="FILE")


@program("MODEL LANG-DIR FEATS TEXT ALI", options=Options, adaptation=ScoringOptions)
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

    LANG-DIR comes from make-lang. For a model that Kaldi trained, give instead the directory of its
    HCLG.fst and words.txt; that graph must be able to produce each transcript.
    """
    from qfmllr.asr.fst_search import Search, equal_path
    from qfmllr.asr.graph import TranscriptGraphs, constrain
    from qfmllr.asr.langdir import read_graph
    from qfmllr.io.lang import read_lang, read_symbols
    from qfmllr.model.lexicon import RESERVED

    gmm, transitions = read_hmms(model)
    if os.path.exists(f"{lang}/HCLG.fst"):
        graph_of = partial(constrain, read_graph(f"{lang}/HCLG.fst", transitions))
    else:
        graphs = TranscriptGraphs(transitions, read_lang(lang, transitions))
        graph_of = partial(graphs.plain if options.equal else graphs.free)
    numbers = {w: n for w, n in read_symbols(f"{lang}/words.txt").items() if w not in RESERVED}
    unknown = numbers.get("<UNK>", numbers.get("<unk>", 0))
    scoring = Scoring(job, Model(gmm, transitions), adaptation)
    search = Search(transitions.pdf_of, options.acoustic_scale)
    transcripts, alignments = job.lookup(f"ark:{text}", TOKENS), job.write(ali, INT_VECTOR)
    report = PathReport(job, transitions, options.loglikes)

    for key, frames in read_features(job, feats, gmm.dim):
        if (words := transcripts.get(key)) is None:
            job.skip(text, key, "the utterance has no transcript")
        elif not all(labels := [numbers.get(word, unknown) for word in words]):
            job.skip(text, key, f"'{lang}/words.txt' lacks the word '{words[labels.index(0)]}'")
        elif not (graph := graph_of(labels)).num_states:
            job.skip(text, key, f"the graph in '{lang}' cannot produce these words")
        elif (scorer := scoring.scorer(key)) is not None:
            loglikes = scorer.log_likelihoods(frames)
            if options.equal:
                path = equal_path(graph, len(frames))
            else:
                path = search.complete_path(graph, loglikes, (options.beam, options.retry_beam))
            if path is None:
                job.skip(text, key, f"the {len(words)} words do not fit the {len(frames)} frames")
            else:
                alignments.write(key, path.alignment)
                report.add(key, loglikes, path.alignment)
    report.finish()
