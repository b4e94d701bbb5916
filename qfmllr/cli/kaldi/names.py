"""The programs of Kaldi's that we stand in for, and when ours is the one to run."""

from typing import NamedTuple

_FMLLR = "--spk2utt --fmllr-update-type --fmllr-min-count --fmllr-num-iters"
_ALIGN = "--beam --retry-beam --acoustic-scale --transition-scale --self-loop-scale --careful=false"
_LATGEN = (
    "--beam --lattice-beam --max-active --min-active --acoustic-scale --allow-partial "
    "--determinize-lattice --minimize --max-mem --prune-interval --word-symbol-table"
)
_ONLINE = (
    "--config --cmvn-config --splice-config --lda-matrix --global-cmvn-stats --diag-ubm "
    "--ivector-extractor --online-cmvn-iextractor --ivector-period --num-gselect --min-post "
    "--posterior-scale --max-count --max-remembered-frames --use-most-recent-ivector --repeat "
    "--greedy-ivector-extractor --frame-weights-rspecifier --length-tolerance --num-threads"
)
_EXTRACT = "--spk2utt --acoustic-weight --max-count --compute-objf-change --num-threads"
_ACCUMULATE = "--binary --update-variances --compute-auxf --cache-size --num-threads"
_UPDATE = "--binary --gaussian-min-count --variance-floor-factor --diagonalize --num-threads"
_UBM = (
    "--binary --num-gauss --num-gauss-init --num-iters --num-frames --srand --num-threads "
    "--min-gaussian-weight --min-gaussian-occupancy --min-variance"
)


class StandIn(NamedTuple):
    """How one of Kaldi's names is run."""

    words: tuple[str, ...]  # our program and its options; none for one from programs/kaldi/
    options: str  # those that both programs take; NAME=VALUE if ours takes only that value
    counts: tuple[int, ...]  # of arguments that Kaldi's takes
    feats: int = 0  # which argument the features are, counting from 1
    least_frames: int | None = None  # the job size from which ours is faster; None if never


FMLLR_PROGRAMS = {
    "gmm-est-fmllr": StandIn(("est-fmllr",), _FMLLR, (4,), 2, 30_000),
    "gmm-est-fmllr-gpost": StandIn(("est-fmllr", "--post-type=gauss"), _FMLLR, (4,), 2, 30_000),
    "gmm-global-est-fmllr": StandIn(
        ("est-fmllr",), f"{_FMLLR} --weights --gselect --align-model", (3,), 2, 30_000
    ),
    "gmm-compute-likes": StandIn(("compute-lik",), "", (3,), 2, 5_000),
    "transform-feats": StandIn(("apply-transform",), "--utt2spk", (3,)),
    "compose-transforms": StandIn(
        ("compose-transforms",), "--utt2spk --b-is-affine --binary", (3,)
    ),
}

# What --all adds. gmm-rescore-lattice is not here: it scores only the pdfs in a lattice, which
# takes it less time than it takes us to score them all for lattice-rescore-mapped.
EXTRA_PROGRAMS = {
    "gmm-align-compiled": StandIn((), _ALIGN, (4, 5), 3, 50_000),
    "gmm-post-to-gpost": StandIn((), "--binary", (4,), 2, 100_000),
    "gmm-acc-stats-ali": StandIn((), "--binary=true", (4,), 2, 100_000),
    "gmm-acc-stats-twofeats": StandIn((), "--binary=true", (5,), 2, 100_000),
    "gmm-latgen-faster": StandIn((), _LATGEN, (4, 5, 6), 3, 2_000),
    "gmm-global-init-from-feats": StandIn((), _UBM, (2,), 1, 5_000),
    "gmm-global-acc-stats": StandIn((), "--binary=true --gselect --weights", (3,), 2, 50_000),
    "gmm-global-get-post": StandIn((), "--n --min-post", (3,), 2, 50_000),
    "ivector-extract-online2": StandIn((), _ONLINE, (3,), 2, 5_000),
    "ivector-extract": StandIn((), _EXTRACT, (4,), 2, 5_000),
    "ivector-extractor-acc-stats": StandIn((), _ACCUMULATE, (4,), 2, 5_000),
    "ivector-extractor-est": StandIn((), _UPDATE, (3,), 0, 1),
}

KALDI_PROGRAM = "QFMLLR_KALDI_PROGRAM"  # set by a launcher to the path of Kaldi's program
