"""The Mini LibriSpeech recipe in its quick form, on synthetic speech in the corpora's layouts."""

import re
import shutil
import subprocess
import sys
import tarfile

import pytest
import soundfile
from test_papers import EGS, script, utterances

PARTS = {"train": (31, "train-clean-5"), "test": (12, "test-clean")}
RUN = "mini_librispeech/run.sh"


def sentences(data):
    """Each one's speaker, number, recording and words."""
    recordings = dict(
        line.split(maxsplit=1) for line in (data / "wav.scp").read_text().splitlines()
    )
    for line in (data / "text").read_text().splitlines():
        key, words = line.split(maxsplit=1)
        yield *key.split("-"), recordings[key], words


def write_librispeech(raw, corpus):
    """The last word of each speaker's second sentence is spelled so that CMUdict lacks it."""
    for name, (_, part) in PARTS.items():
        for speaker, number, recording, words in sentences(raw / name):
            chapter, key = corpus / part / speaker / "1", f"{speaker}-1-{number}"
            chapter.mkdir(parents=True, exist_ok=True)
            soundfile.write(chapter / f"{key}.flac", *soundfile.read(recording, dtype="int16"))
            with open(chapter / f"{speaker}-1.trans.txt", "a") as transcript:
                print(key, words + "QX" * (number == "01"), file=transcript)


def write_speechocean762(raw, corpus):
    """The first speaker of each half is a child."""
    shutil.copytree(raw / "wav", corpus / "WAVE")
    (corpus / "resource").mkdir()
    shutil.copy(raw / "lexicon.txt", corpus / "resource")
    for name in PARTS:
        shutil.copytree(raw / name, corpus / name)
        rows = [(speaker, f"{speaker}-{number}") for speaker, number, *_ in sentences(raw / name)]
        (corpus / name / "wav.scp").write_text("".join(f"{k} WAVE/{k}.wav\n" for _, k in rows))
        ages = (f"{s} {20 if n else 9}\n" for n, s in enumerate(sorted(dict(rows))))
        (corpus / name / "spk2age").write_text("".join(ages))


@pytest.fixture(scope="module")
def corpora(tmp_path_factory):
    """With a folder of archives like OpenSLR's."""
    folder = tmp_path_factory.mktemp("corpora")
    make_corpus = [sys.executable, EGS / "demo/make_corpus.py", folder / "raw", "10", "3"]
    subprocess.run(make_corpus, check=True)
    write_librispeech(folder / "raw", folder / "LibriSpeech")
    write_speechocean762(folder / "raw", folder / "speechocean762")
    for number, part in PARTS.values():
        (folder / f"resources/{number}").mkdir(parents=True)
        with tarfile.open(folder / f"resources/{number}/{part}.tar.gz", "w:gz") as archive:
            archive.add(folder / "LibriSpeech" / part, f"LibriSpeech/{part}")
    return folder


@pytest.fixture(scope="module")
def out(corpora):
    out = corpora / "it's out"
    sources = "--url", (corpora / "resources").as_uri(), "--learners"
    script(RUN, "--quick", "true", "--nj", 1, "--dir", out, *sources, corpora / "speechocean762")
    return out


def errors(out):
    rows = [line.split("\t") for line in (out / "results.tsv").read_text().splitlines()[1:]]
    return {f"{paper}/{system}": int(count) for paper, system, count, *_ in rows}


def test_the_page_opens_with_the_25_claims(out):
    page = (out / "papers/RESULTS.md").read_text()
    table, rest = page.split("\n\n", 2)[1:]
    verdict = re.compile(r"\] \| (?:held|failed|open) \|$", re.M)
    assert len(verdict.findall(table)) == 25 and len(verdict.findall(rest)) == 4 + 3
    assert "our monophones" in rest and "open bigram" in rest
    headings = {re.sub("[:']", "", text).lower() for text in re.findall(r"^## (.*)", page, re.M)}
    assert {link.replace("-", " ") for link in re.findall(r"\]\(#(.*?)\)", page)} <= {
        heading.replace("-", " ") for heading in headings
    }
    assert out.parent.name not in page


def test_the_examples_remove_errors(out):
    count = errors(out)
    for system in "qfmllr/qfmllr", "gales/mllr", "wpc/wpc":
        assert count[system] < count["none/baseline"], system
    assert count["none/noise"] > count["none/baseline"]
    # These two gain too little to show in 90 words, but they must have an effect.
    for pair in ("baseline", "ivector"), ("noise", "noise-cdf"):
        before, after = ((out / f"examples/{name}/ali.ark").read_bytes() for name in pair)
        assert before != after


def test_the_handset_model_fits_the_telephone(out):
    """A 16 kHz model that was not retrained recognises almost nothing of 8 kHz cepstra."""
    count = errors(out)
    assert count["papers/cdf/clean-baseline"] < 30  # of 90 words
    assert count["papers/cdf/clean-baseline"] < count["papers/cdf/harsh-baseline"]
    assert (
        count["papers/cdf-wideband/clean-baseline"] < count["papers/cdf-wideband/babble-baseline"]
    )


def test_only_training_keeps_sentences_with_unknown_words(out):
    assert "train00-1-01" in utterances(out / "data/train")
    assert {key[-2:] for key in utterances(out / "data/test")} == {
        f"{number:02}" for number in range(14) if number != 1
    }


def test_learners_are_adults_and_are_not_scored_on_the_sentences_that_chose_them(out):
    chose, scored = utterances(out / "data/best_learners/first"), utterances(out / "papers/wpc")
    assert {key.split("-")[0] for key in scored} == {"test01", "test02"}
    assert len(chose) == 10 and not chose & scored


def test_a_given_model_is_used_as_it_is(corpora, out, tmp_path):
    given = "--corpus", corpora / "LibriSpeech", "--model", out / "exp/deltas"
    script(RUN, *given, "--nj", 1, "--papers", "none", "--dir", tmp_path)
    examples = {name: count for name, count in errors(out).items() if "papers" not in name}
    assert errors(tmp_path) == examples and not (tmp_path / "exp/deltas").exists()


def test_development_speakers_are_held_out_of_training(corpora, tmp_path):
    options = "--dev", "true", "--seconds", 1
    script("mini_librispeech/prepare.py", *options, corpora / "LibriSpeech", tmp_path)
    assert utterances(tmp_path / "test") == {"train02-1-00", "train07-1-00"}
    assert not {key[:7] for key in utterances(tmp_path / "train")} & {"train02", "train07"}


def test_a_bad_corpus_gets_one_clear_error(corpora, tmp_path):
    def error(*options):
        return script(RUN, "--quick", "true", "--dir", tmp_path / "out", *options, fails=True)

    assert "cannot download train-clean-5" in error("--url", (tmp_path / "nowhere").as_uri())
    archive = (corpora / "resources/31/train-clean-5.tar.gz").read_bytes()
    (tmp_path / "31").mkdir()
    (tmp_path / "31/train-clean-5.tar.gz").write_bytes(archive[: len(archive) // 2])
    assert "not a whole archive" in error("--url", tmp_path.as_uri())
    assert "train-clean-5' has no SPEAKER" in error("--corpus", tmp_path)
    shutil.copytree(corpora / "LibriSpeech", tmp_path / "copy")
    (tmp_path / "copy/test-clean/test01/1/test01-1-03.flac").unlink()
    assert "key 'test01-1-03'" in error("--corpus", tmp_path / "copy")
