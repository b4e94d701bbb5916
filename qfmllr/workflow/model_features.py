"""A table of features, brought into the space of a model directory: the work of model-feats."""

import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import chain

import numpy as np

from qfmllr import kernels, log
from qfmllr.arrays import Array
from qfmllr.errors import QfmllrError
from qfmllr.frontend.features import cmvn_stats
from qfmllr.frontend.pipeline import Pipeline
from qfmllr.io.files import read_object
from qfmllr.io.kaldi.config import read_options
from qfmllr.io.kaldi.models import read_model
from qfmllr.io.kaldi.objects import DOUBLE_MATRIX, MATRIX, TOKEN
from qfmllr.io.kaldi.specifiers import is_table, parse_rspecifier
from qfmllr.model import fit
from qfmllr.model.gmm import Gmm
from qfmllr.settings import Settings, setting
from qfmllr.tables.features import LARGEST, read_features
from qfmllr.tables.job import Job
from qfmllr.workflow.system import find_system
from qfmllr.workflow.system.mfa import MfaSystem

Utterances = Iterator[tuple[str, Array]]
Spoken = Iterator[tuple[str, str, Array]]  # key, speaker, features

_FRAMES_CHECKED = 1000
_MODEL_NAMES = ("final.oalimdl", "final.alimdl", "final.mdl", "final.dubm")


@dataclass(frozen=True)
class ModelFeaturesOptions(Settings):
    utt2spk: str = setting("", "Normalise by speaker, not by utterance.", metavar="RSPEC")
    cmvn_stats: str = setting(
        "", "Kaldi's statistics: a table such as scp:cmvn.scp, or one file.", metavar="RSPEC"
    )
    as_is: bool = setting(False, "Only copy: the features are final already.")
    mfcc_config: str = setting(
        "", "The options that made FEATS-IN, so that cepstra never pass for final.", metavar="FILE"
    )


def _model_in(directory: str) -> Gmm | None:
    """A model to check features against, if the directory has one that we can read."""
    names = os.listdir(directory) if os.path.isdir(directory) else []
    others = sorted(name for name in names if name.endswith((".alimdl", ".mdl")))
    for name in [name for name in _MODEL_NAMES if name in names] or others[:1]:
        try:
            return read_model(os.path.join(directory, name)).gmm
        except QfmllrError as error:  # such as a neural network's final.mdl
            log.detail(f"the features are not checked against {error}")
    return None


def _beginning(utterances: Utterances) -> tuple[Array | None, Utterances]:
    """The first few utterances' frames, if there are any, and all the utterances again."""
    first, frames = [], 0
    for key, feats in utterances:
        first.append((key, feats))
        frames += len(feats)
        if frames >= _FRAMES_CHECKED:
            break
    parts = [feats[: 10 * _FRAMES_CHECKED] for _, feats in first]
    sample = np.concatenate(parts) if parts else None
    return sample, chain(first, utterances)


def _of_one_dimension(table: str, utterances: Utterances) -> Utterances:
    dim = None
    for key, feats in utterances:
        dim = dim or feats.shape[1]
        if feats.shape[1] != dim:
            raise QfmllrError(
                f"'{table}', key '{key}': the features have dimension {feats.shape[1]}, "
                f"but those before them have {dim}"
            )
        yield key, feats


class ModelFeatures:
    """The utterances of `table`, as the model in `directory` is to see them."""

    def __init__(self, job: Job, directory: str, table: str, options: ModelFeaturesOptions):
        self._job, self._directory, self._table = job, directory, table
        self._utt2spk, self._cmvn = options.utt2spk, options.cmvn_stats
        self._as_is, self._mfcc_config = options.as_is, options.mfcc_config

    def read(self) -> Utterances:
        as_is = self._as_is
        pipeline = None
        if not as_is:
            system = find_system(self._directory)
            if isinstance(system, MfaSystem):
                return self._read_for_mfa(system)
            pipeline = system.described_pipeline
        utterances = _of_one_dimension(self._table, read_features(self._job, self._table))
        sample, utterances = _beginning(utterances)
        if sample is None:
            return utterances
        dim = sample.shape[1]
        if pipeline and pipeline.accepts(dim):
            return self._through(pipeline, utterances, dim)
        gmm = _model_in(self._directory)
        if pipeline:
            self._require_final(pipeline, gmm, sample)
        elif not as_is and gmm and gmm.dim == Pipeline().output_dim(dim):
            self._job.suspect(
                f"no feature pipeline was found in '{self._directory}'; as its model has dimension "
                f"{gmm.dim}, Kaldi's default is applied: mean removal and deltas"
            )
            return self._through(Pipeline(), utterances, dim)
        elif not as_is:
            self._report_no_pipeline(gmm, dim)
        if gmm and gmm.dim == dim and (misfit := fit.features_misfit(gmm, sample)):
            raise QfmllrError(f"'{self._table}' and '{self._directory}': {misfit}")
        return utterances

    def _read_for_mfa(self, system: MfaSystem) -> Utterances:
        gmm, features = system.alignment_gmm, system.features
        needed = f"'{self._directory}' takes the {features.static_dim} columns of"
        log.info(f"{needed} {features.describe()}.")
        utterances = _of_one_dimension(self._table, read_features(self._job, self._table))
        sample, utterances = _beginning(utterances)
        if sample is None:
            return utterances
        if (dim := sample.shape[1]) == features.static_dim:
            return self._through(features.pipeline, utterances, dim)
        if dim != gmm.dim or fit.features_misfit(gmm, sample):
            raise QfmllrError(
                f"'{self._table}' has dimension {dim}, but {needed} {features.describe()}"
            )
        log.info(f"'{self._table}' is taken for the model's own features, and copied unchanged")
        return utterances

    def _report_no_pipeline(self, gmm: Gmm | None, dim: int) -> None:
        message = (
            f"no feature pipeline was found in '{self._directory}' (cmvn_opts, delta_opts, "
            "splice_opts or final.mat), so the features are copied unchanged"
        )
        if gmm is None:
            self._job.suspect(f"{message}; it has no GMM either: is it a model directory?")
        elif gmm.dim != dim:
            self._job.suspect(f"{message}; they have dimension {dim}, but its model has {gmm.dim}")
        else:
            log.info(message)

    def _require_final(self, pipeline: Pipeline, gmm: Gmm | None, sample: Array) -> None:
        """Features that the pipeline cannot take pass only if they may be its output already."""
        dim = sample.shape[1]
        problem = (
            f"'{self._table}': features of dimension {dim} do not fit the pipeline in "
            f"'{self._directory}', which has {pipeline.describe()}"
        )
        remedy = "make the cepstra with the model's own mfcc.conf"
        if pipeline.matrix is None or dim != len(pipeline.matrix):
            raise QfmllrError(f"{problem}; {remedy}")
        if self._mfcc_config and read_options(self._mfcc_config).get("num-ceps", "13") == str(dim):
            raise QfmllrError(f"{problem}; '{self._mfcc_config}' says they are cepstra: {remedy}")
        if gmm is None or gmm.dim != dim:
            self._job.suspect(
                f"{problem}; they are taken for its output and copied, with no model there to "
                "check that by. If they are final, say so with --as-is"
            )
            return
        found = fit.typical_log_likelihood(gmm, sample)
        if not fit.shortfall(gmm, found) < fit.FOREIGN:
            raise QfmllrError(
                f"{problem}; nor are they its output, for their log-likelihood is {found:.0f} a "
                f"frame where the model expects {fit.expected_log_likelihood(gmm):.0f}. They are "
                f"probably high-resolution cepstra or filterbanks: {remedy}"
            )
        log.info(f"'{self._table}' is taken for final.mat's output, and copied unchanged")

    def _through(self, pipeline: Pipeline, utterances: Utterances, dim: int) -> Utterances:
        speakers = dict(self._job.read(self._utt2spk, TOKEN)) if self._utt2spk else None
        if pipeline.online:
            return self._online(pipeline, self._with_speakers(utterances, speakers))
        if not pipeline.normalises:
            return ((key, pipeline.apply(feats, None)) for key, feats in utterances)
        if self._cmvn and not is_table(self._cmvn):
            stats = read_object(self._cmvn, DOUBLE_MATRIX)
            if not _are_statistics(stats, dim):
                raise QfmllrError(f"'{self._cmvn}' holds no statistics of dimension {dim}")
            return ((key, pipeline.apply(feats, stats)) for key, feats in utterances)
        if self._cmvn:
            stats_of = self._job.lookup(self._cmvn, DOUBLE_MATRIX).get
            return self._by_speaker(pipeline, self._with_speakers(utterances, speakers), stats_of)
        if speakers is not None:
            totals = self._speaker_stats(speakers, dim)
            return self._by_speaker(pipeline, self._with_speakers(utterances, speakers), totals.get)
        return ((key, pipeline.apply(feats, cmvn_stats(feats))) for key, feats in utterances)

    def _with_speakers(self, utterances: Utterances, speakers: dict[str, str] | None) -> Spoken:
        """Without utt2spk, each utterance is its own speaker."""
        for key, feats in utterances:
            speaker = key if speakers is None else speakers.get(key)
            if speaker is None:
                self._job.skip(self._utt2spk, key, "the utterance has no speaker")
            else:
                yield key, speaker, feats

    def _speaker_stats(self, speakers: dict[str, str], dim: int) -> dict[str, Array]:
        path = parse_rspecifier(self._table).path
        if path in ("", "-", "/dev/stdin") or (os.path.exists(path) and not os.path.isfile(path)):
            raise QfmllrError(
                "--utt2spk without --cmvn-stats reads FEATS-IN twice, so not from stdin or a FIFO"
            )
        totals: dict[str, Array] = {}
        for key, feats in self._job.read(self._table, MATRIX):
            if key in speakers and feats.shape[1] == dim and kernels.bounded(feats, LARGEST):
                totals[speakers[key]] = totals.get(speakers[key], 0) + cmvn_stats(feats)
        return totals

    def _by_speaker(
        self, pipeline: Pipeline, spoken: Spoken, stats_of: Callable[[str], Array | None]
    ) -> Utterances:
        for key, speaker, feats in spoken:
            stats, dim = stats_of(speaker), feats.shape[1]
            if stats is not None and _are_statistics(stats, dim):
                yield key, pipeline.apply(feats, stats)
            else:
                cause = f"there are no statistics of dimension {dim} for '{speaker}'"
                self._job.skip(self._cmvn or self._table, key, cause)

    def _online(self, pipeline: Pipeline, spoken: Spoken) -> Utterances:
        if self._cmvn:
            log.info(f"'{self._cmvn}' is not used: '{self._directory}' normalises online")
        earlier: dict[str, Array] = {}
        for key, speaker, feats in spoken:
            yield key, pipeline.apply(feats, earlier.get(speaker))
            if self._utt2spk:
                earlier[speaker] = earlier.get(speaker, 0) + cmvn_stats(feats)


def _are_statistics(stats: Array, dim: int) -> bool:
    return stats.shape == (2, dim + 1) and bool(stats[0, -1] > 0 and np.isfinite(stats).all())
