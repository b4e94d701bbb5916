"""Training an extractor: the PCA, the UBM, the utterances' sums, and then EM.

The cepstra are read once for each of the first three stages. What is needed many times waits in
a Spool, so the memory does not grow with the corpus. The work is divided in the same way whatever
the number of threads is, so that number changes no bytes.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from qfmllr.adapt.online_ivector import estimator, ubm
from qfmllr.adapt.online_ivector.accumulation import (
    FrameTotals,
    Inference,
    Sums,
    frame_scatters,
)
from qfmllr.adapt.online_ivector.extraction import OnlineExtractor
from qfmllr.adapt.online_ivector.features import FeatureMaker, Normalisation, pca, spliced_moments
from qfmllr.adapt.online_ivector.options import (
    AccumulationOptions,
    OnlineCmvnOptions,
    TrainingOptions,
    UbmUpdateOptions,
)
from qfmllr.adapt.online_ivector.ubm import Map, Selector
from qfmllr.arrays import Array
from qfmllr.errors import QfmllrError
from qfmllr.frontend.features import cmvn_stats
from qfmllr.frontend.pipeline import Splicing
from qfmllr.io.spool import Spool
from qfmllr.model.gmm import Gmm
from qfmllr.model.methods.online_ivector import IvectorModel, IvectorModelStats
from qfmllr.progress import progress_bar
from qfmllr.settings import option_name

# Gives (speaker, cepstra) for each utterance, by speaker, each time that it is called.
Corpus = Callable[[], Iterable[tuple[object, Array]]]

_FRAMES_A_BATCH = 16_000
_START_ITERS, _START_FRAMES, _START_FRAMES_A_GAUSSIAN = 16, 100_000, 200
_UBM_UPDATE = UbmUpdateOptions(min_gaussian_weight=1e-4)
_LEAST_COUNTS = 1.5  # a Gaussian's average count, in minimum counts; then most are updated


class Survey(NamedTuple):
    stats: Array  # of all the cepstra
    num_utterances: int


@dataclass
class Stages:
    """What has been given, or trained so far. A subclass may store and report each stage."""

    features: FeatureMaker | None = None
    ubm: Gmm | None = None
    model: IvectorModel | None = None
    num_iters: int = 0  # that the model has had

    def finished(self, message: str) -> None:
        """Called after each stage, and each iteration of the model."""


def survey(corpus: Corpus) -> Survey:
    stats, count = np.zeros(1), 0
    for _, cepstra in corpus():
        stats, count = stats + cmvn_stats(cepstra), count + 1
    return Survey(stats, count)


def _batches(corpus: Corpus) -> Iterator[list[tuple[Array, Array]]]:
    """Each utterance's cepstra, with the statistics of its speaker's earlier ones."""
    batch: list[tuple[Array, Array]] = []
    num_frames, previous, earlier = 0, object(), np.zeros(1)
    for speaker, cepstra in corpus():
        if speaker != previous:
            previous, earlier = speaker, cmvn_stats(cepstra[:0])
        batch.append((cepstra, earlier))
        earlier, num_frames = earlier + cmvn_stats(cepstra), num_frames + len(cepstra)
        if num_frames >= _FRAMES_A_BATCH:
            yield batch
            batch, num_frames = [], 0
    if batch:
        yield batch


def supported_gaussians(
    size: Survey, given: Gmm | None, options: TrainingOptions
) -> tuple[int, str]:
    """The UBM's size, and a warning if it is lowered. Too little speech is an error."""
    num_frames = size.stats[0, -1]
    count = num_frames * options.posterior_scale
    most = int(min(count / max(_LEAST_COUNTS * options.gaussian_min_count, 1), num_frames / 100))
    wanted = given.num_gaussians if given else options.num_gaussians
    message = (
        f"the {size.num_utterances} utterances, of {num_frames:.0f} frames in all, support at most "
        f"{option_name('num_gaussians')}={most} and {option_name('ivector_dim')}="
        f"{size.num_utterances - 1}"
    )
    if size.num_utterances <= options.ivector_dim or not most:
        raise QfmllrError(f"{message}; give more speech, or cut long recordings into utterances")
    if given and count < wanted * options.gaussian_min_count:
        raise QfmllrError(f"{message}, but the UBM has {wanted} Gaussians")
    if not given and most < wanted:
        return most, f"{message}; so the UBM gets {most} Gaussians, not {wanted}"
    return wanted, ""


def _train_pca(
    corpus: Corpus, normalisation: Normalisation, stride: int, options: TrainingOptions, run: Map
) -> FeatureMaker:
    splicing = Splicing(options.left_context, options.right_context)

    def moments(batch: list[tuple[Array, Array]]) -> Array:
        """As in Kaldi, this stage knows no speakers."""
        normalised = (normalisation.apply(cepstra, None) for cepstra, _ in batch)
        return spliced_moments(normalised, splicing, stride)

    total = sum(run(moments, _batches(corpus)), np.zeros(1))
    return FeatureMaker(normalisation, splicing, pca(total, options.pca_dim))


def _train_ubm(
    corpus: Corpus,
    features: FeatureMaker,
    size: int,
    stride: int,
    options: TrainingOptions,
    run: Map,
) -> tuple[Gmm, float]:
    """The UBM and its log-likelihood. It starts on a sample, then sees one frame in `stride`."""

    def frames(batch: list[tuple[Array, Array]]) -> Array:
        parts = [features.project(features.normalisation.apply(*each)) for each in batch]
        return np.concatenate(parts)[::stride].copy()

    blocks, num_frames = Spool[Array](), 0
    for block in run(frames, _batches(corpus)):
        blocks.append(block)
        num_frames += len(block)
    step = max(num_frames // max(_START_FRAMES, _START_FRAMES_A_GAUSSIAN * size), 1)
    sample = np.concatenate([block[::step].copy() for block in blocks])
    sizes = size, size  # on new speakers, that beats growing from half the size as Kaldi does
    with progress_bar("iterations of the UBM", _START_ITERS + options.ubm_iters) as advance:
        for start, _ in ubm.grow(sample, sizes, _START_ITERS, _UBM_UPDATE, options.seed, run):
            gmm = start
            advance(1)
        for _ in range(options.ubm_iters):
            gmm, log_likelihood = ubm.em_step(gmm, blocks, _UBM_UPDATE, run)
            advance(1)
    return gmm, log_likelihood


class TrainingSums:
    """The utterances' sums. The UBM decides them, so they serve every iteration."""

    def __init__(
        self, corpus: Corpus, extractor: OnlineExtractor, options: AccumulationOptions, run: Map
    ):
        (g, d), n = extractor.ubm.means.shape, options.subsample
        select = Selector(
            extractor.ubm, options.num_gselect, options.min_post, options.posterior_scale * n
        )

        def of_batch(batch: list[tuple[Array, Array]]) -> tuple[list[Sums], Array]:
            utterances = []
            for cepstra, earlier in batch:
                normalised = extractor.features.normalisation.apply(cepstra, earlier)
                choosing, summed = extractor.project(cepstra, normalised)
                utterances.append((summed[::n], select(choosing[::n])[0]))
            return [Sums.of([each], g, d) for each in utterances], frame_scatters(utterances, g)

        self._run, self._sums = run, Spool[list[Sums]]()
        self._totals = FrameTotals(g, d)
        for sums, scatters in run(of_batch, _batches(corpus)):
            self._sums.append(sums)
            self._totals.add(sums, scatters)

    def stats(self, model: IvectorModel) -> IvectorModelStats:
        utterances = (own for batch in self._sums for own in batch)
        stats = Inference(model, self._run).stats(utterances, self._run)
        self._totals.complete(stats, model)
        return stats


def likelihood_note(stats: IvectorModelStats) -> str:
    count = stats.counts.sum()
    return f"log-likelihood {stats.log_likelihood / (count or 1):.4f} over a count of {count:.0f}"


def train(
    corpus: Corpus,
    size: Survey,
    cmvn: OnlineCmvnOptions,
    num_gaussians: int,
    stages: Stages,
    options: TrainingOptions,
    run: Map = map,
) -> OnlineExtractor:
    """Do the stages that are still missing. `run` is `map`, perhaps on threads."""
    stride = max(options.subsample, math.ceil(size.stats[0, -1] / options.ubm_frames))
    if stages.features is None:
        stages.features = _train_pca(corpus, Normalisation(cmvn, size.stats), stride, options, run)
        stages.finished(f"The PCA keeps {options.pca_dim} features.")
    if stages.ubm is None:
        stages.ubm, score = _train_ubm(corpus, stages.features, num_gaussians, stride, options, run)
        size_note = f"{stages.ubm.num_gaussians} Gaussians"
        stages.finished(f"The UBM has {size_note}; log-likelihood {score:.4f} a frame.")
    if stages.model is None:
        stages.model = estimator.random_model(stages.ubm, options.ivector_dim, options.seed)
    extractor_of = partial(
        OnlineExtractor, stages.features, stages.ubm, sums_normalised=options.online_cmvn_iextractor
    )
    if remaining := options.num_iters - stages.num_iters:
        with progress_bar("iterations of the extractor", remaining) as advance:
            sums = TrainingSums(corpus, extractor_of(stages.model), options, run)
            for _ in range(remaining):
                stats = sums.stats(stages.model)
                stages.model = estimator.update(stages.model, stats, options, run)
                stages.num_iters += 1
                stages.finished(f"Iteration {stages.num_iters}: {likelihood_note(stats)}.")
                advance(1)
                del stats  # before the next ones are made
    return extractor_of(stages.model)
