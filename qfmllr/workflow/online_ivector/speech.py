"""The cepstra of DATA: from a data directory's feats.scp, or from audio in any layout."""

from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, fields, replace
from pathlib import Path

from qfmllr import log
from qfmllr.errors import QfmllrError, located
from qfmllr.frontend.front_end import read_front_end
from qfmllr.frontend.mfcc import read_mfcc_config
from qfmllr.frontend.segments import Cepstra
from qfmllr.io.corpora.corpus import read_corpus
from qfmllr.io.corpora.speakers import SpeakerOptions
from qfmllr.io.files import Loader
from qfmllr.io.front_end_record import KALDI, front_end_kind
from qfmllr.io.kaldi.objects import MATRIX
from qfmllr.settings import flags_of, option_name, setting
from qfmllr.tables.features import feature_fault
from qfmllr.tables.job import Job
from qfmllr.tables.workers import ONE_THREAD, Workers
from qfmllr.workflow.online_ivector.folder import first_file


@dataclass(frozen=True)
class DataOptions(SpeakerOptions):
    heading = "The speech"

    mfcc_config: str = setting(
        "",
        "Compute cepstra from the audio with these options, such as Kaldi's mfcc_hires.conf.",
        metavar="FILE",
    )
    channel: int = setting(-1, "The audio's channel, from 0; -1 chooses as adapt does.", low=-1)
    check_front_end: bool = setting(True, "Refuse cepstra that are not the extractor's kind.")


class Speech:
    """`own_config` is the extractor's mfcc.conf, or an empty name. Threads may share `read`."""

    def __init__(self, job: Job, name: str, options: DataOptions, own_config: str = ""):
        corpus = read_corpus(name, by_side=options.channel < 0, speakers=options)
        self.name, self._job, self.data = name, job, replace(corpus.stored, spk2utt=corpus.spk2utt)
        if not self.data.spk2utt:
            raise QfmllrError(f"'{name}/utt2spk' is empty")
        tables, wants_audio = corpus.stored.tables, options.mfcc_config or options.channel >= 0
        self._audio = None
        if "feats.scp" in tables and not (wants_audio and corpus.locations):
            self.table = f"{name}/feats.scp"
            recorded = first_file(Path(name, "conf/mfcc.conf"), Path(name, "mfcc.conf"))
            self.mfcc_config = options.mfcc_config or recorded
            if options.check_front_end and (
                "adapted" in self.data.notes or front_end_kind(name) != KALDI
            ):
                raise self.wrong_front_end("they are adapted features, or compute-mfcc's cepstra")
        else:
            from qfmllr.workflow.adaptation.sources import FromAudio  # slow to import

            self.table, self.mfcc_config = name, options.mfcc_config or own_config
            if not self.mfcc_config:
                raise QfmllrError(
                    f"'{name}' has no feats.scp, so {option_name('mfcc_config')} must say how to "
                    "compute its cepstra; Kaldi's recipes use conf/mfcc_hires.conf"
                )
            self._audio = FromAudio(
                corpus, read_front_end(self.mfcc_config, KALDI), options.channel
            )
            self._audio.prepare(job, list(self.data.spk2utt))
            log.info(self._audio.description)
        for note in corpus.notes:
            log.info(note)
        if options.check_front_end and own_config and self.mfcc_config:
            self._compare_configs(own_config)

    @property
    def is_audio(self) -> bool:
        return self._audio is not None

    def wrong_front_end(self, cause: str) -> QfmllrError:
        return QfmllrError(
            f"the features of '{self.name}' are not of the extractor's kind: {cause}. Give it the "
            f"plain cepstra that it is trained on, or {option_name('check_front_end')}=false"
        )

    def _compare_configs(self, own_config: str) -> None:
        given, own = read_mfcc_config(self.mfcc_config)[0], read_mfcc_config(own_config)[0]
        for each in fields(own):
            values = getattr(given, each.name), getattr(own, each.name)
            if each.name != "dither" and values[0] != values[1]:
                raise self.wrong_front_end(
                    f"{flags_of(each)[0]} is {values[0]} in '{self.mfcc_config}', "
                    f"but {values[1]} in '{own_config}'"
                )

    def read(self, keys: Sequence[str], workers: Workers = ONE_THREAD) -> Iterator[Cepstra]:
        """Some utterances, in order. A damaged archive is an error, as it is in Kaldi."""
        if self._audio:
            yield from self._audio.cepstra(keys, workers)
            return
        with closing(Loader()) as loader:
            for key in keys:
                if (location := self.data.tables["feats.scp"].get(key)) is None:
                    yield Cepstra(key, failure="it is in utt2spk, but has no features")
                    continue
                with located(f"'{self.table}', key '{key}', at '{location}'"):
                    feats = loader.load(location, MATRIX)
                fault = feature_fault(feats) if feats.size else "the utterance has no frames"
                yield Cepstra(key, None if fault else feats, fault)

    def count(self, cepstra: Cepstra) -> None:
        """Count an utterance as done or skipped, and log its warnings."""
        for warning in cepstra.warnings:
            self._job.suspect(warning)
        if cepstra.feats is None:
            self._job.skip(self.table, cepstra.key, cepstra.failure)
        else:
            self._job.done()

    def require_any(self) -> None:
        if not self._job.num_done:
            raise QfmllrError(f"no utterance of '{self.name}' can be used, for the causes above")
