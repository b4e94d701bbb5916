"""The manual is current, and its examples run."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import mfa_models
import numpy as np
import pytest
import tones
from conftest import ROOT
from synthetic import random_transform

import qfmllr
from qfmllr.cli.catalog import program_names
from qfmllr.cli.reference import reference

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# Examples that need a corpus, Kaldi, a cluster or a package index; other tests run those scripts.
ELSEWHERE = re.compile(r"\.sh\b|\begs/|\bpip |kaldi-path|KALDI_ROOT|\$n\b")


def examples(page):
    if page.name == "tutorial.md":  # test_tutorial.py runs it
        return []
    blocks = re.findall(r"^```(sh|python)\n(.*?)^```", page.read_text(), re.S | re.M)
    return [(language, code) for language, code in blocks if not ELSEWHERE.search(code)]


@pytest.mark.parametrize(
    "page", [page for page in PAGES if examples(page)], ids=lambda page: page.name
)
def test_the_examples_run(corpus, page):
    for folder in ("train", "test"):
        Path(folder).mkdir()
        for name in ("feats.scp", "spk2utt", "utt2spk"):
            shutil.copy(name, folder)
    for name in ("train.post", "first-pass.post"):
        shutil.copy("post.ark", name)
    rng = np.random.default_rng(0)
    qfmllr.write_table("ark:trans.1", {f"s{n}": random_transform(rng, 5) for n in range(6)})
    if "exp/tri3" in page.read_text():
        tones.write_recipe(Path.cwd())
        Path("exp/mono").rename("exp/tri3")
        tones.write_speakers(Path("recordings"), {"ann": 1.05})
        tones.write_wav(
            "clip.wav", tones.speak(np.random.default_rng(0), ["TWO", "ONE", "FIVE"])[0]
        )
    if "english_mfa.zip" in page.read_text():
        mfa_models.zipped(mfa_models.write_model(Path("mfa")), "english_mfa.zip")
        Path("english_us_mfa.dict").write_text(mfa_models.DICTIONARY)
        tones.write_speakers(Path("recordings"), {"ann": 1.05})
        shutil.copy("recordings/ann/0.wav", "clip.wav")
    for language, code in examples(page):
        code = re.sub(r"\|\s+latgen-faster-mapped.*", "> likes.ark", code)  # Kaldi's part
        shell = ["bash", "-eo", "pipefail"] if language == "sh" else [sys.executable]
        result = subprocess.run([*shell, "-c", code], capture_output=True, text=True)
        assert result.returncode == 0, code + result.stderr


def test_the_program_reference_is_current():
    assert (ROOT / "docs/programs.md").read_text() == reference()
    assert all(f"\n## {name}\n" in reference() for name in program_names())


def test_every_public_name_is_documented():
    text = (ROOT / "docs/python.md").read_text()
    assert [
        name for name in qfmllr.__all__ if f"`{name}" not in text or not getattr(qfmllr, name)
    ] == []


def test_links_lead_somewhere():
    for page in [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md"), *ROOT.glob("egs/*/README.md")]:
        for target in re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), f"{page} links to {target}"


def test_the_readme_lists_every_page_once():
    manual = PAGES[0].read_text().split("\n## Manual\n")[1]
    listed = re.findall(r"\]\(docs/(.*?)\)", manual)
    assert sorted([*listed, "index.md"]) == [page.name for page in PAGES[1:]]


def section(target):
    """The text that a link such as docs/kaldi.md#speed leads to, up to the next heading."""
    name, _, anchor = target.partition("#")
    for part in re.split(r"^#+ ", (ROOT / name).read_text(), flags=re.M):
        heading = part.partition("\n")[0].lower()
        if anchor and re.sub(r"[^\w -]", "", heading).replace(" ", "-") == anchor:
            return part
    pytest.fail(f"{target} names no section")


def test_the_readmes_figures_are_those_of_their_pages():
    text = PAGES[0].read_text()
    link = r"\[([^\]]*)\]\(([^)]*)\)"
    number = r"\b\d+(?:\.\d+)?"
    unlinked = re.findall(number + r"(?:%|x\b| times| seconds)", re.sub(link, "", text))
    assert unlinked == [], "make each figure a link to the section that has it"
    figures = [
        (figure, target)
        for words, target in re.findall(link, text)
        for figure in re.findall(number, words)
    ]
    assert figures
    for figure, target in figures:
        decimals = len(figure.partition(".")[2])
        published = [f"{float(x):.{decimals}f}" for x in re.findall(number, section(target))]
        assert figure in published, f"{target} lacks {figure}"
