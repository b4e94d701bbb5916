"""Recordings whose speakers are unknown: those of one voice are adapted as one speaker.

Each recording stays a speaker of its own in the results, with a copy of its group's transform.
"""

import copy
from collections.abc import Iterator, Mapping, Sequence
from itertools import islice

import numpy as np

from qfmllr.arrays import Array
from qfmllr.frontend.segments import Cepstra
from qfmllr.io.corpora.corpus import Corpus
from qfmllr.settings import option_name
from qfmllr.tables.job import Job
from qfmllr.tables.workers import ONE_THREAD
from qfmllr.workflow.adaptation.driver import Driver
from qfmllr.workflow.adaptation.features import SpeakerFeatures
from qfmllr.workflow.adaptation.sources import FromAudio
from qfmllr.workflow.adaptation.speaker import SpeakerResult


def can_share_transforms(driver: Driver) -> bool:
    """A group's transform must also be one for each recording's own normalisation."""
    pipeline, options = driver.system.pipeline, driver.options
    only_moves = not (pipeline.online or pipeline.cmvn.norm_vars)
    has_transforms = driver.num_passes > 0 and driver.methods.transforms_features
    return only_moves and has_transforms and not options.per_utterance


def find_groups(
    job: Job, corpus: Corpus, source: FromAudio, features: SpeakerFeatures
) -> dict[str, str]:
    """The group of each unnamed speaker that has sound. A group has its first speaker's name."""
    from qfmllr.adapt.grouping import group_recordings, voice_print

    def read(speaker: str) -> tuple[list[Cepstra], Array | None]:
        own = list(source.cepstra(corpus.spk2utt[speaker], ONE_THREAD))
        sound = [features.sound_of(each.feats) for each in own if each.feats is not None]
        return own, voice_print(np.concatenate(sound)) if any(map(len, sound)) else None

    speakers, prints = [each for each in corpus.spk2utt if each in corpus.unnamed_speakers], {}
    source.prepare(job, speakers)
    job.show_progress("recordings", len(speakers))
    for speaker, (own, summary) in zip(speakers, job.map(read, speakers), strict=True):
        for cepstra in own:
            source.keep(cepstra)
        if summary is not None:
            prints[speaker] = summary
        job.done()
    job.hide_progress()
    labels = group_recordings(np.array(list(prints.values()))).tolist() if prints else []
    names: dict[int, str] = {}
    return {each: names.setdefault(label, each) for each, label in zip(prints, labels, strict=True)}


def groups_note(group_of: Mapping[str, str]) -> str:
    return (
        f"{len(group_of)} recordings have no speaker. They were found to be of "
        f"{len(set(group_of.values()))} voices, which groups.tsv lists. If you know the speakers, "
        f"give {option_name('speakers')} or a {option_name('speaker_pattern')}."
    )


def by_speaker(
    result: SpeakerResult, speakers: Mapping[str, Sequence[str]], features: SpeakerFeatures
) -> Iterator[SpeakerResult]:
    """A group's result, as one for each of its speakers. The first has all its warnings."""
    if len(speakers) == 1:
        yield result
        return
    outcomes = iter(result.outcomes)
    for speaker, keys in speakers.items():
        speech = copy.copy(result.speech)
        speech.key, speech.failures = speaker, {}
        own = SpeakerResult(speech)
        own.failures = {key: result.failures[key] for key in keys if key in result.failures}
        for outcome in islice(outcomes, len(keys) - len(own.failures)):
            own.outcomes.append(outcome)
        if own.outcomes:
            own.adaptations[speaker] = result.adaptations[result.key]
            speech.mean_offset, speech.kaldi_offset = features.offsets(result.speech, keys)
        if speaker == result.key:
            own.words = result.words
        else:
            speech.warnings, speech.commands = [], {}
        yield own
