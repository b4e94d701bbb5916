"""Refusing a corpus whose features are surely not the model's, before any work is spent on it."""

from collections.abc import Sequence
from contextlib import suppress

from qfmllr.arrays import Array
from qfmllr.errors import QfmllrError
from qfmllr.frontend.front_end import FrontEnd
from qfmllr.io.corpora.corpus import Corpus
from qfmllr.model.fit import features_misfit
from qfmllr.tables.workers import Workers
from qfmllr.workflow.adaptation.features import SpeakerCepstra
from qfmllr.workflow.adaptation.passes import Passes
from qfmllr.workflow.adaptation.sources import CepstraSource, FromAudio
from qfmllr.workflow.adaptation.utterances import SpeakerInputs
from qfmllr.workflow.system import System
from qfmllr.workflow.system.config_check import check_config, find_rival

_SPEAKERS, _UTTERANCES = 8, 3  # the most in a sample, and the most of each speaker


def _sample(corpus: Corpus) -> dict[str, Sequence[str]]:
    """The first utterances of some speakers, from all parts of the corpus."""
    speakers = list(corpus.spk2utt.items())
    chosen = speakers[:: 1 + len(speakers) // (_SPEAKERS + 1)]
    return {speaker: keys[:_UTTERANCES] for speaker, keys in chosen}


def _readable(source: CepstraSource, keys: Sequence[str]) -> dict[str, Array]:
    read = source.cepstra(keys, Workers(1, 1))
    return {each.key: each.feats for each in read if each.feats is not None}


def check_mfcc_config(system: System, corpus: Corpus, channel: int) -> None:
    """An error if another front end than that of --mfcc-config fits the audio clearly better."""

    def cepstra_of(front_end: FrontEnd) -> list[list[Array]]:
        source = FromAudio(corpus, front_end, channel)
        return [list(_readable(source, keys).values()) for keys in _sample(corpus).values()]

    if corpus.locations and (rival := find_rival(system)):
        check_config(system, rival, cepstra_of)


def misfit_of(system: System, speaker: SpeakerInputs) -> str | None:
    """From the speaker's longest utterance."""
    if not speaker.keys:
        return None
    longest = speaker.lengths.index(max(speaker.lengths))
    return features_misfit(system.alignment_gmm, speaker[longest].feats)


def check_features(
    passes: Passes, corpus: Corpus, source: CepstraSource, first: SpeakerInputs
) -> None:
    """An error if neither the corpus's first speaker nor most of a sample fits the model."""
    if first.keys and not misfit_of(passes.system, first):
        return  # so the usual run reads nothing twice
    verdicts = []
    for speaker, keys in _sample(corpus).items():
        cepstra = SpeakerCepstra()
        with suppress(QfmllrError):  # the run itself reports a speaker that cannot be read
            for key, feats in _readable(source, keys).items():
                passes.features.add(cepstra, key, feats, None)
            inputs = passes.features.utterances(cepstra, source.cmvn(speaker), False)
            if inputs.keys:
                verdicts.append(misfit_of(passes.system, inputs))
    misfits = list(filter(None, verdicts))
    if 2 * len(misfits) > len(verdicts):
        raise QfmllrError(f"'{corpus.name}' and '{passes.system.path}': {misfits[0]}")
