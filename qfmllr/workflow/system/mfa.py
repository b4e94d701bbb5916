"""A system in a model of the Montreal Forced Aligner: a zip or a folder."""

from functools import cached_property
from pathlib import Path

from qfmllr import log
from qfmllr.errors import QfmllrError
from qfmllr.frontend.front_end import FrontEnd, kaldi_front_end, with_pitch
from qfmllr.frontend.mfcc import KaldiAudioOptions, read_mfcc_config
from qfmllr.frontend.pipeline import Pipeline
from qfmllr.io.kaldi.models import MODEL
from qfmllr.io.methods.fmllr_prior import FMLLR_PRIOR
from qfmllr.io.methods.habits import HABITS_FILE, parse_habits
from qfmllr.io.mfa.files import MfaFiles
from qfmllr.io.mfa.metadata import Metadata, read_metadata, read_phones
from qfmllr.model.methods.fmllr_prior import FmllrPrior
from qfmllr.workflow.system.mfa_features import MfaFeatures, read_mfa_features
from qfmllr.workflow.system.mfa_lexicon import open_mfa_lexicon
from qfmllr.workflow.system.system import PRIOR_FILE, AcousticModels, OpenLexicon, System

_REPLACED = ("final.mdl", "final.alimdl", PRIOR_FILE, HABITS_FILE)  # in a new model


class MfaSystem(System):
    alignment_scale = 0.083333  # that of `mfa align`
    wide_beam_seconds = 15.0  # MFA's first beam often ends on a poor path through longer speech

    @cached_property
    def metadata(self) -> Metadata:
        with MfaFiles(self.path) as files:
            metadata = read_metadata(files)
        if metadata.is_empty:
            log.warning(
                f"'{self.path}' has no meta.json or meta.yaml; it is taken for an MFA model from "
                "before version 1.0, with that version's front end and the phones of the dictionary"
            )
        return metadata

    @cached_property
    def features(self) -> MfaFeatures:
        with MfaFiles(self.path) as files:
            return read_mfa_features(files, self.metadata, self.gmm.dim)

    def _read_models(self) -> AcousticModels:
        """Unpacking is most of a short job, so the alignment model gets a second thread."""
        from concurrent.futures import ThreadPoolExecutor

        name = "final.alimdl"
        with MfaFiles(self.path) as files, ThreadPoolExecutor(1) as pool:
            second = pool.submit(files.read, name, MODEL) if name in files else None
            gmm, transitions = files.read("final.mdl", MODEL)
        if transitions is None:
            raise QfmllrError(f"'{files.location('final.mdl')}' is a single GMM, with no HMMs")
        models = AcousticModels(transitions, gmm, gmm)
        if second is None:
            return models
        return models.with_alignment_model(files.location(name), second.result())

    def _read_pipeline(self) -> Pipeline:
        return self.features.pipeline

    def _read_front_end(self) -> FrontEnd:
        config, pitch = self.options.mfcc_config, self.features.pitch
        options, audio = self.features.cepstra, KaldiAudioOptions()
        if config:
            options, audio = read_mfcc_config(config)
        cepstra = kaldi_front_end(config or self.metadata.source, options, audio)
        return with_pitch(cepstra, options, pitch) if pitch else cepstra

    def _read_phones(self) -> dict[str, int] | None:
        with MfaFiles(self.path) as files:
            return read_phones(files, self.metadata, len(self.transitions.topology))

    def open_lexicon(self) -> OpenLexicon:
        given = self.options
        graphs, source, silences = open_mfa_lexicon(
            self.path, self.metadata, self.transitions, self.phones, given.lexicon, given.lang
        )
        if given.silence_phones or not silences:
            silences = self.silence_phones(source, graphs.phone_names)
        return OpenLexicon(graphs, source, silences)

    def stored_prior(self) -> tuple[str, FmllrPrior] | None:
        with MfaFiles(self.path) as files:
            if PRIOR_FILE not in files:
                return None
            return files.location(PRIOR_FILE), files.read(PRIOR_FILE, FMLLR_PRIOR)

    def stored_habits(self) -> dict[str, float]:
        with MfaFiles(self.path) as files:
            if HABITS_FILE not in files:
                return {}
            return parse_habits(files.read_bytes(HABITS_FILE), files.location(HABITS_FILE))

    def copy_parts(self, folder: Path) -> None:
        """In the layout of MFA's zips, with any dictionaries in dictionary/."""
        with MfaFiles(self.path) as files:
            for name in files.names():
                if name not in _REPLACED:
                    (folder / name).parent.mkdir(exist_ok=True)
                    (folder / name).write_bytes(files.read_bytes(name))
        if self.metadata.is_empty:  # the new files would hide that it is a model of MFA's
            (folder / "meta.yaml").write_text("version: 0.9.0\narchitecture: gmm-hmm\n")
