"""The acoustic scale that a decoding chooses for each speaker."""

from types import SimpleNamespace

import numpy as np
import pytest
import tones

from qfmllr.asr.scale import USUAL_SCALE, ScaleMeter, scale_factor, usual_scale
from qfmllr.asr.search import Path, Search
from qfmllr.frontend.segments import Cepstra
from qfmllr.workflow.adaptation.choice import Drivers
from qfmllr.workflow.adaptation.options import PassOptions
from qfmllr.workflow.search.options import SearchOptions
from qfmllr.workflow.system import SystemOptions, open_system

PAUSE, ENTER, STAY = 1, 2, 3  # transition-ids


def factor(seconds, cost=29.0, slowness=1.0, shift=0.01, pauses=0.0):
    """For speech that costs so much a second, under a model that expects states of 0.1 s."""
    state = [ENTER] + [STAY] * (round(0.1 * slowness / shift) - 1)
    ids = state * round(seconds / slowness / 0.1) + [PAUSE] * round(pauses / shift)
    path = Path(np.array(ids), np.array([]), np.array([]), True, cost * seconds, 0.0)
    meter = ScaleMeter(np.array([0, 7, 0.1 / shift, 0]), np.arange(4) == PAUSE, shift)
    return scale_factor(meter.sums([path, None]))


def test_the_scale_follows_the_graphs_cost_and_the_speakers_pace():
    assert factor(600) == pytest.approx(1)
    assert factor(600, cost=0.9 * 29) == pytest.approx(0.9**2, abs=0.005)
    assert factor(600, slowness=1.2) == pytest.approx(1 / 1.2, abs=0.005)
    assert factor(600, cost=2 * 29, pauses=2400) == pytest.approx(1)
    assert factor(600, cost=0, slowness=5) == pytest.approx(0.8 / 1.4)
    assert factor(600, cost=1000, slowness=0.3) == pytest.approx(1.2 / 0.9)


def test_weak_evidence_changes_little():
    assert scale_factor(np.zeros(4)) == 1
    short, long = (factor(seconds, cost=22, slowness=1.5) for seconds in (0.6, 60))
    assert long < 0.6 and 0.9 < short < 1


def test_a_second_of_speech_weighs_the_same_at_any_frame_shift():
    assert usual_scale(0.02) == pytest.approx(2 * USUAL_SCALE)
    assert factor(12, 26, 1.2, shift=0.02) == pytest.approx(factor(12, 26, 1.2))


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    tones.write_recipe(root := tmp_path_factory.mktemp("recipe"))
    return root / "exp/mono"


def scales(model, slowness=1, passes=None, **search):
    """Of each transform, for a speaker of eight sentences whose words must all come out right."""
    system = open_system(str(model), SystemOptions(graph=f"{model}/graph"))
    driver = Drivers(system, passes or PassOptions(), SearchOptions(**search), 0.01).decoding
    rng = np.random.default_rng(0)
    slow = SimpleNamespace(
        integers=lambda low, high: slowness * rng.integers(low, high),
        **{name: getattr(rng, name) for name in ("choice", "uniform", "normal")},
    )
    said = {str(number): tones.sentence(rng) for number in range(8)}
    cepstra = [
        Cepstra(key, system.front_end.cepstra(tones.speak(slow, words)[0], seed=0))
        for key, words in said.items()
    ]
    texts = {key: " ".join(words) for key, words in said.items()}
    result = driver.adapt(driver.features.speech("ann", cepstra, texts))
    assert {outcome.key: outcome.found.hypothesis for outcome in result.outcomes} == said
    return [adaptation.acoustic_scale for adaptation in result.adaptations.values()]


def test_a_slow_speaker_gets_a_lower_scale_and_a_single_clip_less_so(model):
    (usual,), (slow,) = scales(model), scales(model, slowness=2)
    assert slow < 0.8 * usual
    clips = scales(model, slowness=2, passes=PassOptions(per_utterance=True))
    assert len(clips) == 8 and slow < np.mean(clips) < USUAL_SCALE
    assert scales(model, slowness=2, passes=PassOptions(passes=0)) == [USUAL_SCALE]


def test_a_given_scale_stays(model):
    assert scales(model, slowness=2, acoustic_scale=USUAL_SCALE) == [USUAL_SCALE]
    config = model / "graph/decode.conf"
    try:
        config.write_text("--acoustic-scale=0.09\n")
        assert scales(model, slowness=2) == [0.09]
        assert scales(model, slowness=2, acoustic_scale=0.07) == [0.07]
        config.write_text("--beam=12\n")
        assert scales(model, slowness=2)[0] < 0.05
    finally:
        config.unlink()


def test_the_errors_before_adaptation_come_from_the_same_search(model, monkeypatch):
    searches, best_path = [], Search.best_path

    def recorded(search, scores, beam):
        searches.append((search.acoustic_scale, beam.width))
        return best_path(search, scores, beam)

    monkeypatch.setattr(Search, "best_path", recorded)
    (scale,) = scales(model, slowness=2, passes=PassOptions(passes=1))
    assert len(searches) == 3 * 8  # rough, adapted and unadapted
    ((last_scale, width),) = set(searches[8:])
    assert last_scale == scale and width < 10
