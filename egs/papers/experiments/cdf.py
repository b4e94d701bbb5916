"""Dharanipragada and Padmanabhan, "A nonlinear unsupervised adaptation technique ...".

Table 1 and both figures, on two simulated speakerphones, with three variants of the map beside the
paper's. Each speaker's sentences go in turn to the test set, the adaptation set and the clean
reference, so --score-every has no effect. The maps are also tried on clean speech, which they
should leave unharmed.
"""

import argparse
from collections.abc import Callable, Iterator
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
from training import single_pass_retrained

from qfmllr import Gmm, QfmllrError
from qfmllr.adapt.cdf import Frames, MapOptions, Matcher, accumulate
from qfmllr.adapt.mllr import Mllr, MllrOptions
from qfmllr.model.cdf_stats import CdfStats
from qfmllr.model.gmm import Scorer
from qfmllr.workflow.cdf_plot import picture

TEST, ADAPT, REFERENCE = (slice(turn, None, 3) for turn in range(3))
MLLR_COUNT = 200
HALF_STRENGTH = 0.5


def add_options(parser: argparse.ArgumentParser) -> None:
    text = (
        "TEST as heard on a real second channel, with its cepstra; it replaces the simulated ones"
    )
    parser.add_argument("--phone-data", type=Path, help=text)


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


def matched(sets: Sets, matcher_of: Callable[[str], Matcher]) -> Sets:
    maps = {
        speaker: matcher_of(speaker).estimate(histograms(own))[0]
        for speaker, own in sets.adapt.items()
    }
    return Sets(*(with_feats(part, lambda speaker, x: maps[speaker].apply(x)) for part in sets))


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


def delta_spread(experiment: Experiment, speech: Speech) -> float:
    """The standard deviation of the deltas over the training set's, averaged over dimensions."""
    deltas = slice(experiment.recogniser.gmm.dim // 3, None)
    ours, training = (
        frames_of(utterances_of(part))[:, deltas] for part in (speech, experiment.train)
    )
    return float(np.mean(ours.std(axis=0) / training[::10].std(axis=0)))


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


def table_one(experiment: Experiment, channel: str, cepstra: Sets, maps: Maps) -> None:
    gmm, has_deltas = experiment.recogniser.gmm, experiment.recogniser.num_blocks > 1
    independent = maps.speaker_independent(cepstra)
    rows = {
        "baseline": (maps.none(cepstra), gmm),
        "sd-nl": (maps.speaker_dependent(cepstra), gmm),
        "si-nl": (independent, gmm),
        "half": (maps.speaker_independent(cepstra, HALF_STRENGTH), gmm),
        "retrained": (independent, maps.matched_model),
    }
    if has_deltas:
        rows["statics"] = (maps.statics_only(cepstra), gmm)
    for row, (sets, model) in rows.items():
        name = f"{channel}-{row}"
        experiment.unadapted(name, sets.test, model)
        if has_deltas:
            experiment.measure(name, "delta_spread", delta_spread(experiment, sets.test))
        if channel != "clean" and row == "baseline":
            with_mllr(experiment, f"{channel}-mllr", sets, model, twice=True)
        elif channel != "clean" and row in ("sd-nl", "si-nl"):
            with_mllr(experiment, f"{name}-mllr", sets, model)


def second_channels(experiment: Experiment, clean: Sets) -> Iterator[tuple[str, Sets]]:
    options = experiment.options
    if options.phone_data:
        heard = {u.key: u for u in utterances_of(read_speech(options.phone_data))}
        if absent := [u.key for part in clean for u in utterances_of(part) if u.key not in heard]:
            raise QfmllrError(f"'{options.phone_data}' lacks the utterance '{absent[0]}' of TEST")
        parts = ({name: [heard[u.key] for u in own] for name, own in p.items()} for p in clean)
        yield "given", Sets(*parts)
        return
    recordings = Recordings(options.test, experiment.workers)
    for name, settings in ("mild", channels.MILD), ("harsh", channels.HARSH):
        yield name, Sets(*(recordings.on_speakerphone(part, settings) for part in clean))


def draw_figure_one(experiment: Experiment, reference: CdfStats, speech: Speech) -> None:
    data = histograms(list(utterances_of(speech)))
    cdf_map = Matcher(reference).estimate(data)[0]
    image = picture(reference, data, cdf_map, 1, ("training", "speakerphone"), "png")
    (experiment.folder / "figure1.png").write_bytes(image)


def run(experiment: Experiment) -> Speech:
    options = experiment.options
    if not (options.phone_data or Recordings.exist_in(options.test)):
        raise QfmllrError(
            f"to simulate a channel, '{options.test}' needs wav.scp and an "
            "mfcc.conf; otherwise give --phone-data"
        )
    speech = {speaker: own for speaker, own in experiment.test_cepstra.items() if len(own) >= 3}
    if not speech:
        raise QfmllrError(f"no speaker of '{options.test}' has a sentence for each of three sets")
    clean = Sets(select(speech, ADAPT), select(speech, TEST))
    maps, names = Maps(experiment, select(speech, REFERENCE)), []
    for channel, cepstra in second_channels(experiment, clean):
        if not names:
            draw_figure_one(experiment, maps.pooled, cepstra.adapt)
        names.append(channel)
        table_one(experiment, channel, cepstra, maps)
    table_one(experiment, "clean", clean, maps)
    experiment.note("channels", names)
    return clean.test
