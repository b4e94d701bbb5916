"""`adapt --reference`: corrected TextGrids are kept, and learned from."""

import shutil
from pathlib import Path

import mfa_models
import numpy as np
import pytest
import tones
from conftest import ROOT
from test_adapt import MODEL, contents, ctm, rows, template, truth  # noqa: F401
from test_resume import stopped_run
from test_textgrids import dialogue, write_grid

from qfmllr import QfmllrError, adapt_corpus
from qfmllr.asr.boundaries import Boundaries, learn_habits, offset, spaced, toward_change
from qfmllr.io.corpora.textgrid import read_textgrid
from qfmllr.io.methods.habits import parse_habits
from qfmllr.tables.job import Job
from qfmllr.workflow.adaptation.acceptance import Acceptance
from qfmllr.workflow.adaptation.merging import merge_results

pytestmark = pytest.mark.usefixtures("truth")
LATE = 0.0313  # seconds


def grid(key, folder="out/textgrids"):
    return {name: list(map(tuple, own)) for name, own in read_textgrid(f"{folder}/{key}.TextGrid")}


def later(intervals, seconds=LATE):
    return [(round(a + seconds, 6), round(b + seconds, 6), text) for a, b, text in intervals]


def automatic(model=MODEL, audio="audio", **options):
    adapt_corpus(model, audio, "plain", textgrid=True, **options)
    return {path.stem: grid(path.stem, path.parent) for path in Path("plain/textgrids").iterdir()}


def correct_all_of(speaker, grids):
    """A labeller who draws every boundary late."""
    for key in filter(lambda key: key.startswith(speaker), grids):
        write_grid(f"ref/{key}.TextGrid", {name: later(own) for name, own in grids[key].items()})


def mean_move(before, after):
    return np.mean([b[0] - a[0] for a, b in zip(before["phones"], after["phones"], strict=True)])


def assert_ctm_has(file, key, intervals, start=0.0):
    """To the nearest frame. CTM files count from 7.5 ms."""
    found = [each for each in ctm(f"out/{file}.ctm")[key] if each[0].upper() != "SIL"]
    assert [each[0].lower() for each in found] == [text.lower() for *_, text in intervals]
    times = np.array([each[1:] for each in found]) + start + 0.0075
    assert np.abs(times - [each[:2] for each in intervals]).max() < 0.00501


def test_habits_are_recovered_despite_gross_errors_and_serve_for_unseen_pairs():
    rng, names, edges = np.random.default_rng(0), "abcd", np.array([0, 8, 16])
    after, before = (dict(zip(names, rng.normal(0, 0.02, 4), strict=True)) for _ in range(2))

    def terms(left, right):
        return next(Boundaries([left, right], edges, edges, 0.01).terms())

    pairs = [(a, b) for a in names for b in names if a + b != "ab"] * 40
    noise = rng.normal(0, 0.004, len(pairs)) + (rng.random(len(pairs)) < 0.05)
    examples = [
        (terms(a, b), after[a] + before[b] + e) for (a, b), e in zip(pairs, noise, strict=True)
    ]
    habits = learn_habits(examples, {})
    for a, b in {*pairs, ("a", "b")}:
        assert offset(habits, terms(a, b)) == pytest.approx(after[a] + before[b], abs=0.004)
    assert abs(offset(learn_habits([(terms("a", "b"), 1.0)], {}), terms("a", "b"))) < 0.03


def test_a_boundary_moves_to_a_near_change_only_and_the_order_holds():
    cepstra = np.repeat([0.0, 5.0, 0.0], [11, 29, 20])[:, None]
    edges = np.array([0, 10, 30, 60])
    boundaries = Boundaries(list("abc"), edges, toward_change(edges, cepstra, 0.01), 0.01)
    assert boundaries.placed({}) == pytest.approx([0, 11, 30, 60])
    crossed = boundaries.placed({"after a": 5.0, "after b": -5.0})
    assert (crossed[0], crossed[-1]) == (0, 60) and np.diff(crossed).min() >= 0.5
    assert spaced(np.array([0, 0, 4, 4, 9, 9]), 1).astype(int).tolist() == [0, 1, 3, 4, 8, 9]


def test_corrections_are_kept_and_the_other_recordings_follow_them():
    grids = automatic()
    correct_all_of("ann", grids)
    shutil.copy("plain/textgrids/bob-0.TextGrid", "ref")
    report = adapt_corpus(MODEL, "audio", "out", reference="ref", write_model="new")
    for key in "ann-0", "ann-3":
        assert grid(key) == grid(key, "ref")
        assert_ctm_has("words", key, grid(key)["words"])
        assert_ctm_has("phones", key, grid(key)["phones"])
    assert grid("bob-0") == grids["bob-0"]
    assert mean_move(grids["cy-0"], grid("cy-0")) == pytest.approx(LATE, abs=0.003)
    assert contents("out")["out/trans.ark"] != contents("plain")["plain/trans.ark"]

    *changed, unchanged = rows("out/boundaries.tsv")
    assert [row["changed"] for row in (*changed, unchanged)] == ["yes"] * 4 + ["no"]
    for row in changed:
        assert float(row["mean_ms_before"]) == pytest.approx(1000 * LATE, abs=0.01)
        assert float(row["mean_ms_after"]) < 3
    assert "were 31.3 ms from" in Path("out/report.html").read_text() and not report.flagged
    assert mean_move(grids["cy-0"], automatic("new")["cy-0"]) == pytest.approx(LATE, abs=0.01)


def test_a_file_is_measured_without_its_own_corrections():
    write_grid("ref/ann-0.TextGrid", {n: later(own) for n, own in automatic()["ann-0"].items()})
    (row,) = adapt_corpus(MODEL, "audio", "out", reference="ref").corrected
    assert row.mean_ms_after == row.mean_ms_before == pytest.approx(1000 * LATE, abs=0.01)


def test_a_doubtful_alignment_is_trusted_only_once_it_is_touched(truth):  # noqa: F811
    Path("audio/cy/2.txt").write_text(truth["cy-2"][-1][0])
    grids = automatic()
    shutil.copytree("plain/textgrids", "ref")
    assert list(adapt_corpus(MODEL, "audio", "out", reference="ref").flagged) == ["cy-2"]
    assert {key: grid(key) for key in grids} == grids
    words = [(start, end, word) for word, start, end in truth["cy-2"]]
    write_grid("ref/cy-2.TextGrid", grids["cy-2"] | {"words": words})
    assert not adapt_corpus(MODEL, "audio", "out", reference="ref").flagged
    assert_ctm_has("words", "cy-2", grid("cy-2")["words"])
    assert grid("cy-2")["words"] == words


def test_a_decoded_recording_may_be_corrected():
    Path("audio/cy/2.txt").unlink()
    graph = f"{MODEL}/graph"
    given = {name: later(own) for name, own in automatic(graph=graph)["cy-2"].items()}
    write_grid("ref/cy-2.TextGrid", given)
    adapt_corpus(MODEL, "audio", "out", graph=graph, reference="ref")
    assert grid("cy-2") == given
    assert_ctm_has("phones", "cy-2", given["phones"])


@pytest.mark.parametrize("num_samples", range(1, 6))
def test_a_phone_may_end_with_the_recording_at_half_a_microsecond(num_samples):
    samples, _, times = tones.speak(np.random.default_rng(0), ["ONE"], rate=16000)
    tones.write_wav("clip.wav", samples[: round(times[0][2] * 16000) - 2 * num_samples - 1], 16000)
    Path("clip.txt").write_text("one")
    (tiers,) = automatic(audio="clip.wav").values()
    assert tiers["phones"][-1][1] == pytest.approx(times[0][2], abs=0.001)


def test_each_way_to_correct_a_file():
    grids = automatic()
    words, phones = grids["ann-0"].values()
    (start, end, name), (_, stop, _), *rest = phones  # one is added, of 12 ms, and one renamed
    edited = [(start, start + 0.012, "e"), (start + 0.012, end, name), (end, stop, "c"), *rest]
    edited[-2:] = [(edited[-2][0], edited[-1][1], edited[-2][2])]  # and one is removed
    files = {
        "ann/0": {"words": words, "phones": edited, "doubtful": [(0, 1, "poor fit")]},
        "ann/1": grids["ann-1"] | {"words": later(grids["ann-1"]["words"])},
        "ann/2": grids["ann-2"] | {"phones": later(grids["ann-2"]["phones"])},
        "ann/3": {"words": later(grids["ann-3"]["words"], 0.15)},
        "bob/0": grids["bob-0"] | {"words": later(grids["bob-0"]["words"], 0.15)},
        "bob/1": {"phones": later(grids["bob-1"]["phones"])},
    }
    for name, tiers in files.items():
        write_grid(path := Path(f"ref/{name}.TextGrid"), tiers, "short_textgrid")
        path.write_text(path.read_text(), "utf-16", newline="\r\n")
    Path("audio/ann/0.txt").write_text("four " * 40)
    assert not adapt_corpus(MODEL, "audio", "out", reference="ref").flagged

    assert grid("ann-0") == {"words": words, "phones": edited}
    for key in "ann-2", "bob-1":  # the words follow the phones
        assert grid(key) == {name: later(own) for name, own in grids[key].items()}
    for key in "ann-1", "ann-3", "bob-0":  # the phones follow the words
        got = grid(key)
        assert got["words"] == files[key.replace("-", "/")]["words"]
        for start, end, word in got["words"]:
            own = [phone for phone in got["phones"] if start <= phone[0] < end]
            assert (own[0][0], own[-1][1]) == (start, end)
            assert " ".join(name for *_, name in own) == tones.WORDS[word.upper()]
    for key in "ann-0", "ann-1", "ann-2":
        assert_ctm_has("words", key, grid(key)["words"])
        assert_ctm_has("phones", key, grid(key)["phones"])


def test_one_speaker_of_a_dialogue_under_an_mfa_model():
    samples, turns, _ = dialogue(["Zoe B", "ann", "Zoe B"])
    tones.write_wav("talks/talk.wav", samples)
    write_grid("talks/talk.TextGrid", turns | {"phone": [(0, 1, "an older label")]})
    mfa_models.write_model(Path("model"))
    Path("tones.dict").write_text(mfa_models.DICTIONARY)
    tiers = automatic("model", "talks", lexicon="tones.dict")["talk"]
    given = {name: later(own) for name, own in tiers.items() if name.startswith("Zoe B")}
    given["Zoe B - words"][0] = (*given["Zoe B - words"][0][:2], "Zürich")
    write_grid("ref/talk.TextGrid", given | {"phone": tiers["phone"]})
    options = {"lexicon": "tones.dict", "reference": "ref", "write_model": "new.zip"}
    assert not adapt_corpus("model", "talks", "out", **options).unknown_words
    assert grid("talk").items() >= given.items() and grid("talk")["ann - words"]
    start = turns["Zoe B"][1][0]
    assert_ctm_has("words", "Zoe_B-talk-0002", given["Zoe B - words"][5:], start)
    new = automatic("new.zip", "talks", lexicon="tones.dict")["talk"]
    old, new = ({"phones": own["ann - phones"]} for own in (tiers, new))
    assert mean_move(old, new) > LATE / 2


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            ('"a"', '"A1"'),
            r"ann-0.TextGrid': at 0.500 s: the model has no phone 'A1', but it has a",
        ),
        (("xmin = 0.7", "xmin = 0.6"), r"ann-0.TextGrid': at 0.600 s: 'a' and 'b' overlap"),
        (('"phones"', '"Bob - phones"'), "tier 'Bob - phones', but the speakers .* are: ann"),
        (('"phones"', '"words"'), "two tiers named 'words'"),
        (('s" ', 'z" '), "has no tier 'words' or 'phones'"),
    ],
)
def test_a_fault_is_named_with_its_file_and_time(change, message):
    tiers = {"words": [(0.5, 0.9, "one")], "phones": [(0.5, 0.7, "a"), (0.7, 0.9, "b")]}
    write_grid(path := Path("ref/ann-0.TextGrid"), tiers)
    path.write_text(path.read_text().replace(*change))
    with pytest.raises(QfmllrError, match=message):
        adapt_corpus(MODEL, "audio", "out", reference="ref")
    assert not Path("out").exists()


def test_files_in_the_wrong_place():
    grids = automatic()
    write_grid("ref/anne-0.TextGrid", grids["ann-0"])
    with pytest.raises(QfmllrError, match=r"'anne-0.TextGrid'.* such as 'ann-0.TextGrid'"):
        adapt_corpus(MODEL, "audio", "out", reference="ref")
    write_grid("ref/ann-0.TextGrid", grids["ann-0"])
    write_grid("ref/bob-0.TextGrid", {"words": []})
    unmatched, blank = adapt_corpus(MODEL, "audio", "out", reference="ref").warnings
    assert "'anne-0.TextGrid'" in unmatched and "'bob-0.TextGrid'" in blank
    with pytest.raises(QfmllrError, match="holds the input 'plain/textgrids'"):
        adapt_corpus(MODEL, "audio", "plain", reference="plain/textgrids")
    write_grid("ref/ann-0.TextGrid", {"words": [(50, 51, "one")]})
    with pytest.raises(QfmllrError, match=r"at 50.000 s: 'one' is outside every utterance"):
        adapt_corpus(MODEL, "audio", "out", reference="ref")


def test_parts_and_resumed_runs_give_the_bytes_of_a_single_run(run):
    correct_all_of("bob", automatic())
    adapt_corpus(MODEL, "audio", "out", reference="ref")
    wanted = contents("out")
    shutil.rmtree("out")
    for part in "12":
        run("adapt", "--reference=ref", "--num-parts=2", f"--part={part}", MODEL, "audio", part)
    merge_results(Job(), ["1", "2"], "out", Acceptance())
    assert contents("out") == wanted
    shutil.rmtree("out")

    stopped_run("cy", reference="ref")
    Path("ref/bob-0.TextGrid").rename("aside")
    with pytest.raises(QfmllrError, match="the corrected TextGrids changed"):
        adapt_corpus(MODEL, "audio", "out", reference="ref", resume=True)
    Path("aside").rename("ref/bob-0.TextGrid")
    adapt_corpus(MODEL, "audio", "out", reference="ref", resume=True)
    assert contents("out") == wanted


def test_the_cluster_programs_learn_from_corrections_too(run):
    correct_all_of("bob", automatic())
    run("acc-population-stats", "--reference=ref", MODEL, "audio", "with.stats")
    run("est-population-model", "--reference=ref", MODEL, "audio", "with.stats", "new")
    habits = parse_habits(Path("new/boundary.habits").read_bytes(), "")
    assert habits["always"] > 0
    run("est-population-model", MODEL, "audio", "with.stats", "other", fails=True)


def test_stored_habits_are_applied_and_damaged_ones_are_refused():
    before, data = automatic()["ann-0"], (ROOT / "tests/data/boundary-habits-v1.json").read_bytes()
    Path(MODEL, "boundary.habits").write_bytes(data)
    assert mean_move(before, automatic()["ann-0"]) == pytest.approx(0.04, abs=0.005)
    rng = np.random.default_rng(0)
    damaged = [data[:length] for length in range(len(data) - 1)]
    damaged += [data.replace(b"> 1", b"> 2"), data.replace(b"0.04", b"NaN"), rng.bytes(99), b"[]"]
    for each in damaged:
        with pytest.raises(QfmllrError, match="'name' is damaged"):
            parse_habits(each, "name")
