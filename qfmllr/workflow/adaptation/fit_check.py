"""Refusing a corpus whose features are surely not the model's, before any work is spent on it."""

from collections.abc import Sequence
from contextlib import suppress

from qfmllr.arrays import Array
from qfmllr.errors import QfmllrError
from qfmllr.frontend.front_end import FrontEnd
from qfmllr.io.corpora.corpus import Corpus
from qfmllr.model.fit import features_misfit
from qfmllr.tables.workers import ONE_THREAD
from qfmllr.workflow.adaptation.driver import Driver
from qfmllr.workflow.adaptation.sources import CepstraSource, FromAudio
from qfmllr.workflow.adaptation.speaker import SpeakerSpeech
from qfmllr.workflow.system import System
from qfmllr.workflow.system.config_check import check_config, find_rival

_SPEAKERS, _UTTERANCES = 8, 3  # the most in a sample, and the most of each speaker


def _sample(corpus: Corpus) -> dict[str, Sequence[str]]:
    """The first utterances of some speakers, from all parts of the corpus."""
    speakers = list(corpus.spk2utt.items())
    chosen = speakers[:: 1 + len(speakers) // (_SPEAKERS + 1)]
    return {speaker: keys[:_UTTERANCES] for speaker, keys in chosen}


def check_mfcc_config(system: System, corpus: Corpus, channel: int) -> None:
    """An error if another front end than that of --mfcc-config fits the audio clearly better."""

    def cepstra_of(front_end: FrontEnd) -> list[list[Array]]:
        source = FromAudio(corpus, front_end, channel)
        read = (source.cepstra(keys, ONE_THREAD) for keys in _sample(corpus).values())
        return [[each.feats for each in own if each.feats is not None] for own in read]

    if corpus.locations and (rival := find_rival(system)):
        check_config(system, rival, cepstra_of)


def misfit_of(system: System, speech: SpeakerSpeech) -> str | None:
    """From the speaker's longest utterance."""
    if not speech.lengths:
        return None
    longest = max(speech.lengths, key=speech.lengths.__getitem__)
    return features_misfit(system.alignment_gmm, speech[longest].feats)


def check_features(
    driver: Driver, corpus: Corpus, source: CepstraSource, first: SpeakerSpeech
) -> None:
    """An error if neither the corpus's first speaker nor most of a sample fits the model."""
    if first.lengths and not misfit_of(driver.system, first):
        return  # so the usual run reads nothing twice
    verdicts = []
    for speaker, keys in _sample(corpus).items():
        with suppress(QfmllrError):  # the run itself reports a speaker that cannot be read
            cepstra = source.cepstra(keys, ONE_THREAD)
            speech = driver.features.speech(speaker, cepstra, {}, source.cmvn(speaker))
            if speech.lengths:
                verdicts.append(misfit_of(driver.system, speech))
    misfits = list(filter(None, verdicts))
    if 2 * len(misfits) > len(verdicts):
        raise QfmllrError(f"'{corpus.name}' and '{driver.system.path}': {misfits[0]}")
