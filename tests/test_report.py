"""report.html in a real browser: Chromium, on local files."""

import os
import shutil
from pathlib import Path

import numpy as np
import pytest
import tones
from selenium import webdriver
from selenium.webdriver.support.wait import WebDriverWait
from test_adapt import MODEL, samples_of, template, truth, write_data  # noqa: F401

from qfmllr import adapt_corpus
from qfmllr.io.results.playback import audio_file

ODD_NAME = "a #1?%41 \"é' <img src=x>.wav"
FLAGS = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync --disable-dev-shm-usage --mute-audio"
)
START = 3.0  # of the doubtful utterance in its recording


@pytest.fixture(scope="module")
def browser():
    program, driver = shutil.which("chromium"), shutil.which("chromedriver")
    if not (program and driver):
        pytest.skip("chromium and chromedriver are not on PATH")
    options = webdriver.ChromeOptions()
    options.binary_location = program
    for flag in FLAGS.split() + ["--no-sandbox"] * (os.geteuid() == 0):
        options.add_argument(flag)
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as opened:
        yield opened


@pytest.fixture
def job(truth):  # noqa: F811
    """In job/: a segment on the second channel has only its last word in its transcript."""
    wav = {key: f"audio/{key.replace('-', '/')}.wav" for key in truth}
    text = {key: " ".join(word for word, *_ in words) for key, words in truth.items()}
    segments = {key: f"{key} 0 -1" for key in truth}
    late = np.pad(samples_of(wav["cy-2"]), (round(START * tones.RATE), 0))
    wav["cy-2"], segments["cy-2"] = f"job/{ODD_NAME}", f"cy-2 {START} -1 1"
    tones.write_wav(wav["cy-2"], np.column_stack([late[::-1], late]))
    text["cy-2"] = truth["cy-2"][-1][0]
    text["ann-0"] += " x</b>y"
    speakers = {key: key.split("-")[0] for key in truth}
    write_data("talks", wav_scp=wav, segments=segments, text=text, utt2spk=speakers)
    return adapt_corpus(MODEL, "talks", "job/out")


def find(browser, selector):
    return browser.find_elements("css selector", selector)


def click_first_stretch(browser, folder):
    browser.get(Path(folder, "report.html").absolute().as_uri())
    (box,) = (each for each in find(browser, ".doubtful") if each.text.startswith("cy-2"))
    find(box, ".stretch .play")[0].click()
    return box


def heard(browser, until):
    """The seconds of the recording that have been played, once the condition holds."""
    script = f"""const audio = document.querySelector("audio"), played = audio.played;
        return played.length && {until} && [played.start(0), played.end(0)]"""
    return WebDriverWait(browser, 60, 0.05).until(lambda _: browser.execute_script(script))


def test_a_click_plays_the_doubtful_stretch_wherever_the_files_have_moved(browser, job, truth):  # noqa: F811
    box = click_first_stretch(browser, "job/out")
    assert f"{ODD_NAME}, channel 1" in box.text and "speech without text" in box.text
    (doubt,) = (each for each in job.most_doubtful if each.key == "cy-2")
    wanted = [START + frame / 100 for frame in doubt.stretches[0][:2]]
    assert wanted[0] == pytest.approx(START + truth["cy-2"][0][1], abs=0.3)
    start, end = heard(browser, "audio.paused")
    assert start == pytest.approx(wanted[0] - 0.2, abs=0.02) and end >= wanted[1]

    shutil.copytree("job/out", "far/away")
    click_first_stretch(browser, "far/away")
    assert heard(browser, "true")[0] == pytest.approx(start)
    os.rename("job", "moved")
    click_first_stretch(browser, "moved/out")
    assert heard(browser, "true")[0] == pytest.approx(start)
    (message,) = find(click_first_stretch(browser, "far/away"), ".unplayable")
    assert WebDriverWait(browser, 60, 0.05).until(lambda _: "cannot play" in message.text)


def test_what_to_do_comes_first_and_text_stays_text(browser, job):
    browser.get(Path("job/out/report.html").absolute().as_uri())
    lines = find(browser, "body")[0].text.splitlines()
    assert lines[0] == "What to check"
    assert lines[1].startswith(f"{len(job.flagged)} of 12 alignments may be wrong.")
    assert lines[2].startswith("The dictionary lacks")
    assert not any("report.html" in line for line in lines)
    assert any("report.html" in line for line in job.warnings)
    assert find(browser, ".play mark")
    assert not find(browser, "img, td b") and len(find(browser, "script")) == 1
    assert {cell.text for cell in find(browser, "td")} >= set(job.unknown_words)
    for link in find(browser, "#todo a"):
        assert find(browser, link.get_dom_attribute("href"))


@pytest.mark.parametrize(
    ("location", "is_played"),
    [
        ("a b.flac", True),
        ("flac -c -d -s 'a b.flac' |", True),
        ("/usr/bin/sox 'a b.flac' -t wav -r 8k - remix 2 |", True),
        ("sox 'a b.flac' -t wav - speed 0.9 |", False),
        ("ffmpeg -ss 5 -i 'a b.flac' -f wav - |", False),
        ("a b.flac:12", False),
        ("cat 'a b.flac |", False),
    ],
)
def test_a_command_is_played_only_if_it_keeps_the_times(tmp_path, monkeypatch, location, is_played):
    monkeypatch.chdir(tmp_path)
    Path("a b.flac").touch()
    assert audio_file(location) == (str(tmp_path / "a b.flac") if is_played else "")
