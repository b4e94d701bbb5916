"""Dharanipragada and Padmanabhan, "A nonlinear unsupervised adaptation technique ...".

Table 1 and both figures, on simulated channels, with variants of the map beside the paper's.
Each speaker's sentences go in turn to the test set, the adaptation set and the clean
reference, so --score-every has no effect. The maps are also tried on clean speech, which they
should leave unharmed.
"""

import argparse
from collections.abc import Callable
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import channels
import numpy as np
from experiment import Experiment, merged
from recogniser import Hypotheses
from speech import (
    Recordings,
    Speech,
    Utterance,
    frames_of,
    read_speech,
    select,
    utterances_of,
    with_feats,
)
from training import single_pass_retrained, train_on_channel

from qfmllr import Gmm, QfmllrError
from qfmllr.adapt.cdf import Frames, MapOptions, Matcher, accumulate
from qfmllr.adapt.mllr import Mllr, MllrOptions
from qfmllr.arrays import Array
from qfmllr.model.gmm import Scorer
from qfmllr.model.stats.cdf import CdfStats
from qfmllr.workflow.cdf_plot import picture

TEST, ADAPT, REFERENCE = (slice(turn, None, 3) for turn in range(3))
MLLR_COUNT = 200
HALF_STRENGTH = 0.5


def channel_names(text: str) -> list[str]:
    known = [*channels.CHANNELS, "babble"]
    if not set(names := text.split(",")) <= set(known):
        raise argparse.ArgumentTypeError(f"takes some of {','.join(known)}, not '{text}'")
    return list(dict.fromkeys(names))


def add_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--channels", type=channel_names, default="mild,harsh", help="each gets the paper's table")
    text = "each gets only the maps, and no MLLR"
    add("--brief-channels", type=channel_names, default=[], help=text)
    text = "as in the paper: retrain the model on a handset, and put every channel on a phone line"
    add("--handset", choices=("true", "false"), default="false", help=text)
    text = (
        "TEST as heard on a real second channel, with its cepstra; it replaces the simulated ones"
    )
    add("--phone-data", type=Path, help=text)


class Sets(NamedTuple):
    """Maps and transforms come from `adapt`, and are tried on `test`."""

    adapt: Speech
    test: Speech


def histograms(utterances: list[Utterance]) -> CdfStats:
    return accumulate((Frames(u.feats) for u in utterances), utterances[0].feats.shape[1])


def pooled_histograms(speech: Speech) -> CdfStats:
    """With the speakers moved to a common mean: their differences would stretch the reference."""
    overall = frames_of(utterances_of(speech)).mean(axis=0, dtype=np.float64)
    shifts = {
        speaker: (overall - frames_of(own).mean(axis=0, dtype=np.float64)).astype(np.float32)
        for speaker, own in speech.items()
    }
    centred = with_feats(speech, lambda speaker, feats: feats + shifts[speaker])
    return histograms(list(utterances_of(centred)))


def matched(
    sets: Sets, matcher_of: Callable[[str], Matcher], dimensions: Array | bool = True
) -> Sets:
    """`dimensions` is a (d,) mask of those that are mapped."""
    maps = {
        speaker: matcher_of(speaker).estimate(histograms(own))[0]
        for speaker, own in sets.adapt.items()
    }

    def apply(speaker: str, feats: Array) -> Array:
        return np.where(dimensions, maps[speaker].apply(feats), feats)

    return Sets(*(with_feats(part, apply) for part in sets))


class Maps:
    """The paper's maps and our variants. Each takes cepstra, and gives the model's features."""

    def __init__(self, experiment: Experiment, clean_references: Speech):
        self._experiment, self._references = experiment, clean_references
        self.pooled = pooled_histograms(experiment.train_cepstra)

    def none(self, cepstra: Sets) -> Sets:
        return Sets(*map(self._experiment.recogniser.features, cepstra))

    def speaker_dependent(self, cepstra: Sets) -> Sets:
        own = self._references
        return self.none(matched(cepstra, lambda speaker: Matcher(histograms(own[speaker]))))

    def speaker_independent(self, cepstra: Sets, strength: float = 1.0) -> Sets:
        matcher = Matcher(self.pooled, MapOptions(strength=strength))
        return self.none(matched(cepstra, lambda speaker: matcher))

    def c0_or_others(self, cepstra: Sets, c0: bool) -> Sets:
        """SI-NL on c0 alone, or on all the cepstra but c0."""
        matcher = Matcher(self.pooled)
        mapped = (np.arange(self.pooled.dim) == 0) == c0
        return self.none(matched(cepstra, lambda speaker: matcher, mapped))

    def statics_only(self, cepstra: Sets) -> Sets:
        """The deltas are taken first, from unmapped cepstra, and stay as they are."""
        matcher = Matcher(self._pooled_features, MapOptions(num_dims=self.pooled.dim))
        return matched(self.none(cepstra), lambda speaker: matcher)

    @cached_property
    def _pooled_features(self) -> CdfStats:
        return pooled_histograms(self._experiment.train)

    @cached_property
    def matched_model(self) -> Gmm:
        """Retrained on training speech that was itself matched, speaker by speaker."""
        cepstra, matcher = self._experiment.train_cepstra, Matcher(self.pooled)
        train = matched(Sets(cepstra, {}), lambda speaker: matcher).adapt
        return single_pass_retrained(self._experiment, train)


def measure_deltas(experiment: Experiment, name: str, speech: Speech) -> None:
    """Their standard deviations over the training set's: the average of all, and c0's alone."""
    deltas = slice(experiment.recogniser.gmm.dim // 3, None)
    ours, training = (
        np.concatenate([u.feats[::step, deltas] for u in utterances_of(part)]).std(axis=0)
        for part, step in ((speech, 1), (experiment.train, 10))
    )
    experiment.measure(name, "delta_spread", float(np.mean(ours / training)))
    experiment.measure(name, "c0_delta_spread", float(ours[0] / training[0]))


def with_mllr(experiment: Experiment, name: str, sets: Sets, gmm: Gmm, twice: bool = False) -> None:
    """Recognises the adaptation set, and tests its transform. The channel changes silence too."""
    recogniser, blocks = experiment.recogniser, str(experiment.recogniser.num_blocks)
    mllr = Mllr(gmm, MllrOptions(update_type="block", blocks=blocks, min_count=MLLR_COUNT))

    def after_pass(scorer_of: Callable[[str], Scorer]) -> Callable[[str], Scorer]:
        def recognise(speaker: str) -> Hypotheses:
            return recogniser.decode(scorer_of(speaker), sets.adapt[speaker])

        labels = merged(experiment.workers.by_speaker(recognise, sets.adapt))
        return experiment.adapted(mllr, sets.adapt, labels, silence_weight=1.0)

    once = after_pass(lambda speaker: gmm)
    experiment.decode(name, sets.test, once)
    if twice:
        experiment.decode(f"{name}-twice", sets.test, after_pass(once))


def table_one(experiment: Experiment, channel: str, cepstra: Sets, maps: Maps, brief: bool) -> None:
    gmm, has_deltas = experiment.recogniser.gmm, experiment.recogniser.num_blocks > 1
    rows = {
        "baseline": maps.none(cepstra),
        "sd-nl": maps.speaker_dependent(cepstra),
        "si-nl": maps.speaker_independent(cepstra),
        "half": maps.speaker_independent(cepstra, HALF_STRENGTH),
    }
    if not brief:
        rows["retrained"] = rows["si-nl"]
        if has_deltas:
            rows["statics"] = maps.statics_only(cepstra)
    if channel != "clean":
        rows["c0"] = maps.c0_or_others(cepstra, c0=True)
        rows["not-c0"] = maps.c0_or_others(cepstra, c0=False)
    for row, sets in rows.items():
        name = f"{channel}-{row}"
        experiment.unadapted(name, sets.test, maps.matched_model if row == "retrained" else gmm)
        if has_deltas:
            measure_deltas(experiment, name, sets.test)
    if not brief and channel != "clean":
        with_mllr(experiment, f"{channel}-mllr", rows["baseline"], gmm, twice=True)
        for row in "sd-nl", "si-nl":
            with_mllr(experiment, f"{channel}-{row}-mllr", rows[row], gmm)


def on_given_channel(experiment: Experiment, clean: Sets) -> Sets:
    folder = experiment.options.phone_data
    heard = {u.key: u for u in utterances_of(read_speech(folder))}
    if absent := [u.key for part in clean for u in utterances_of(part) if u.key not in heard]:
        raise QfmllrError(f"'{folder}' lacks the utterance '{absent[0]}' of TEST")
    return Sets(*({name: [heard[u.key] for u in own] for name, own in p.items()} for p in clean))


def on_channel(experiment: Experiment, name: str, clean: Sets) -> Sets:
    options, workers = experiment.options, experiment.workers
    if name == "given":
        return on_given_channel(experiment, clean)
    recordings = Recordings(options.test, workers)
    if name == "babble":
        talkers = Recordings(options.train, workers)
        noise = talkers.babble(experiment.train_cepstra, channels.BABBLE_TALKERS)
        return Sets(*(recordings.with_noise(part, noise, channels.BABBLE_SNR) for part in clean))
    settings = channels.channel(name, on_telephone=options.handset == "true")
    return Sets(*(recordings.on_speakerphone(part, settings) for part in clean))


def on_handset(experiment: Experiment, test: Speech) -> Speech:
    """The model is retrained on the training set through a handset, and `test` goes through it."""
    options, workers = experiment.options, experiment.workers
    train = Recordings(options.train, workers)
    train_on_channel(experiment, train.on_speakerphone(experiment.train_cepstra, channels.HANDSET))
    return Recordings(options.test, workers).on_speakerphone(test, channels.HANDSET)


def check_options(options: argparse.Namespace) -> None:
    if not (options.phone_data or Recordings.exist_in(options.test)):
        raise QfmllrError(
            f"to simulate a channel, '{options.test}' needs wav.scp and an "
            "mfcc.conf; otherwise give --phone-data"
        )
    if both := set(options.channels) & set(options.brief_channels):
        raise QfmllrError(f"'{min(both)}' is in both --channels and --brief-channels")
    has_babble = "babble" in options.channels + options.brief_channels
    if options.handset == "true" and (options.phone_data or has_babble):
        raise QfmllrError("--handset true cannot be used with --phone-data or with babble")
    if (options.handset == "true" or has_babble) and not Recordings.exist_in(options.train):
        raise QfmllrError(
            f"for a handset or babble, '{options.train}' needs wav.scp and an mfcc.conf"
        )


def draw_figure_one(experiment: Experiment, reference: CdfStats, speech: Speech) -> None:
    data = histograms(list(utterances_of(speech)))
    cdf_map = Matcher(reference).estimate(data)[0]
    image = picture(reference, data, cdf_map, 1, ("training", "speakerphone"), "png")
    (experiment.folder / "figure1.png").write_bytes(image)


def run(experiment: Experiment) -> Speech:
    options = experiment.options
    check_options(options)
    speech = {speaker: own for speaker, own in experiment.test_cepstra.items() if len(own) >= 3}
    if not speech:
        raise QfmllrError(f"no speaker of '{options.test}' has a sentence for each of three sets")
    if options.handset == "true":
        speech = on_handset(experiment, speech)
    clean = Sets(select(speech, ADAPT), select(speech, TEST))
    maps = Maps(experiment, select(speech, REFERENCE))
    full = ["given"] if options.phone_data else options.channels
    for channel in full + options.brief_channels:
        cepstra = on_channel(experiment, channel, clean)
        if channel == full[0]:
            draw_figure_one(experiment, maps.pooled, cepstra.adapt)
        table_one(experiment, channel, cepstra, maps, brief=channel not in full)
    table_one(experiment, "clean", clean, maps, brief=False)
    experiment.note("channels", full)
    experiment.note("brief_channels", options.brief_channels)
    experiment.note("handset", options.handset)
    return clean.test
