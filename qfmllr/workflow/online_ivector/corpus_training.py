"""Training from DATA into a directory: in one process that resumes, or an iteration at a time."""

import shutil
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from qfmllr import log
from qfmllr.adapt.online_ivector.features import Normalisation
from qfmllr.adapt.online_ivector.options import (
    AccumulationOptions,
    OnlineCmvnOptions,
    TrainingOptions,
)
from qfmllr.arrays import Array
from qfmllr.errors import QfmllrError, located
from qfmllr.io.files import read_object, write_object
from qfmllr.io.kaldi.datadir import make_directory
from qfmllr.io.kaldi.models import MODEL
from qfmllr.io.kaldi.online_ivector.objects import IVECTOR_MODEL
from qfmllr.io.spool import Spool
from qfmllr.model.methods.online_ivector import IvectorModelStats
from qfmllr.model.transitions import Model
from qfmllr.settings import Settings, setting
from qfmllr.tables.job import Job
from qfmllr.tables.workers import Workers
from qfmllr.workflow.online_ivector import training
from qfmllr.workflow.online_ivector.folder import (
    Folder,
    read_cmvn_options,
    read_ubm,
    write_extractor,
    write_feature_maker,
)
from qfmllr.workflow.online_ivector.speech import DataOptions, Speech
from qfmllr.workflow.online_ivector.training import Stages

_UNFINISHED = "unfinished."  # and a digest of all that decides the result


@dataclass(frozen=True)
class StartOptions(Settings):
    heading = "Where to start"

    transform_dir: str = setting(
        "", "Take final.mat and splice_opts from here, not from a PCA.", metavar="DIR"
    )
    ubm_dir: str = setting(
        "", "Take the UBM and its features from here, as train_diag_ubm.sh leaves.", metavar="DIR"
    )
    online_cmvn_config: str = setting("", "Options of Kaldi's apply-cmvn-online.", metavar="FILE")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.ubm_dir and (self.transform_dir or self.online_cmvn_config):
            raise QfmllrError("--ubm-dir brings its own transform and online_cmvn.conf")


class _Cepstra:
    """A `training.Corpus`. The first pass counts and warns, and keeps what came from audio."""

    def __init__(self, job: Job, speech: Speech, normalisation: Normalisation | None):
        self._job, self._speech, self._normalisation = job, speech, normalisation
        self._kept = Spool[tuple[str, Array]]()
        self._is_first_pass, self._dim = True, 0

    def _fitted(self, key: str, feats: Array) -> Array:
        self._dim = self._dim or feats.shape[1]
        with located(f"'{self._speech.table}', key '{key}'"):
            if self._normalisation:
                return self._normalisation.without_pitch(feats)
            if feats.shape[1] != self._dim:
                raise QfmllrError(f"dimension {feats.shape[1]} follows {self._dim}")
        return feats

    def __call__(self) -> Iterator[tuple[str, Array]]:
        speech, speaker_of = self._speech, self._speech.data.utt2spk
        if speech.is_audio and not self._is_first_pass:
            yield from self._kept
            return
        for cepstra in speech.read(list(speaker_of), Workers(self._job.num_threads)):
            if self._is_first_pass:
                speech.count(cepstra)
            if cepstra.feats is not None:
                utterance = speaker_of[cepstra.key], self._fitted(cepstra.key, cepstra.feats)
                if speech.is_audio:
                    self._kept.append(utterance)
                yield utterance
        self._is_first_pass = False


class _StoredStages(Stages):
    """Keeps each stage in a folder, in Kaldi's formats, and takes up those that are there."""

    def __init__(self, folder: Path, given: Stages):
        super().__init__(given.features, given.ubm)
        self._folder = folder
        make_directory(str(folder))
        if (folder / "final.mat").exists():
            self.features = Folder(str(folder)).read_features()
            log.info(f"Resuming from '{folder}'.")
        if (folder / "final.dubm").exists():
            self.ubm = read_ubm(f"{folder}/final.dubm")
        if iterations := [int(path.stem) for path in folder.glob("[0-9]*.ie")]:
            self.num_iters = max(iterations)
            self.model = read_object(f"{folder}/{self.num_iters}.ie", IVECTOR_MODEL)

    def finished(self, message: str) -> None:
        if self.model:
            write_object(f"{self._folder}/{self.num_iters}.ie", IVECTOR_MODEL, self.model)
            (self._folder / f"{self.num_iters - 1}.ie").unlink(missing_ok=True)
        elif self.ubm:
            write_object(f"{self._folder}/final.dubm", MODEL, Model(self.ubm))
        elif self.features:
            write_feature_maker(self._folder, self.features)
        log.info(message)


def _digest(*parts: object) -> str:
    total = 0
    for part in parts:
        total = zlib.crc32(getattr(part, "tobytes", repr(part).encode)(), total)
    return f"{total:08x}"


def _survey(job: Job, speech: Speech, corpus: _Cepstra) -> training.Survey:
    job.show_progress(total=len(speech.data.utterances))
    size = training.survey(corpus)
    job.hide_progress()
    speech.require_any()
    return size


def train_on_corpus(
    job: Job, name: str, out: str, options: TrainingOptions, start: StartOptions, data: DataOptions
) -> None:
    stages, own_config = Stages(), ""
    if start.ubm_dir:
        folder = Folder(start.ubm_dir)
        stages.features, own_config = folder.read_features(), folder.mfcc_config
        stages.ubm = read_ubm(folder.file("final.dubm"), len(stages.features.matrix))
    given = stages.features.normalisation if stages.features else None
    speech = Speech(job, name, data, own_config)
    make_directory(out)
    size = _survey(job, speech, corpus := _Cepstra(job, speech, given))
    if given and data.check_front_end and (cause := given.misfit(size.stats)):
        raise speech.wrong_front_end(cause)
    cmvn = OnlineCmvnOptions()
    if start.online_cmvn_config:
        cmvn = read_cmvn_options(start.online_cmvn_config, size.stats.shape[1] - 1)
    if start.transform_dir:
        normalisation = Normalisation(cmvn, size.stats)
        stages.features = Folder(start.transform_dir).read_features(normalisation)

    causes: list[object] = [options, cmvn, size.stats, speech.data.spk2utt]
    if stages.features:
        causes += stages.features.matrix, stages.features.splicing, given
    if stages.ubm:
        causes.append(stages.ubm.rows)
    num_gaussians, warning = training.supported_gaussians(size, stages.ubm, options)
    if warning:
        job.suspect(warning)
    stages = _StoredStages(Path(out, _UNFINISHED + _digest(*causes)), stages)
    extractor = training.train(corpus, size, cmvn, num_gaussians, stages, options, job.map)
    write_extractor(out, extractor, speech.mfcc_config or own_config)
    for unfinished in Path(out).glob(_UNFINISHED + "[0-9a-f]" * 8):
        shutil.rmtree(unfinished)
    job.totals(
        f"Wrote an extractor of {extractor.model.describe()} to '{out}'.",
        f"Done {job.num_done} utterances; {job.num_skipped} had errors.",
    )


def accumulate_corpus(
    job: Job, extractor_dir: str, name: str, options: AccumulationOptions, data: DataOptions
) -> IvectorModelStats:
    """One job's share of an iteration."""
    extractor = (folder := Folder(extractor_dir)).read()
    speech = Speech(job, name, data, folder.mfcc_config)
    corpus = _Cepstra(job, speech, extractor.features.normalisation)
    stats = training.TrainingSums(corpus, extractor, options, job.map).stats(extractor.model)
    if not job.may_be_empty:
        speech.require_any()
    job.totals(
        f"The extractor gives a {training.likelihood_note(stats)}.",
        f"Done {job.num_done} utterances; {job.num_skipped} had errors.",
    )
    return stats
