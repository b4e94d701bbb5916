#!/usr/bin/env python3
"""Writes the data directories of the experiments on `qfmllr adapt` into DIR.

They hold only sentences whose words are all in WORDS, a words.txt. Children are under 13.

  native-all     LibriSpeech's test-clean, as WAV; native-all-flac names the original files
  native-test    every second speaker of those: the first 30 sentences of 3 to 10 s
  native-dev     the same, of the other speakers
  children-all   the children of speechocean762's training half; children-few is every fifth of them
  children-test  every third child of its test half, up to 16
  children-dev   every third child of children-all who is not in children-few
  children-rest  children-all without children-dev
  adults-few     20 adult learners of the training half; adults-test has 30 of the test half
  learners-dev   every third speaker of the test half; learners-test has the others
"""

import argparse
import sys
from pathlib import Path
from typing import NamedTuple

import soundfile

OLDEST_CHILD, YOUNGEST_ADULT = 12, 18


class Sentence(NamedTuple):
    key: str
    audio: Path
    text: str


Speakers = dict[str, list[Sentence]]


def read_table(path: Path) -> dict[str, str]:
    return dict(line.split(maxsplit=1) for line in path.read_text().splitlines() if line.strip())


def read_librispeech(part: Path, known: set[str]) -> Speakers:
    """Speakers get four digits, so that keys sort as Kaldi wants."""
    speakers: Speakers = {}
    for transcript in sorted(part.glob("*/*/*.trans.txt")):
        for key, text in read_table(transcript).items():
            number, rest = key.split("-", 1)
            if known.issuperset(text.split()):
                sentence = Sentence(
                    f"{number:0>4}-{rest}", transcript.with_name(f"{key}.flac"), text
                )
                speakers.setdefault(f"{number:0>4}", []).append(sentence)
    if not speakers:
        sys.exit(f"ERROR (prepare.py) '{part}' has no SPEAKER/CHAPTER/*.trans.txt")
    return dict(sorted(speakers.items()))


def read_learners(corpus: Path, half: str, known: set[str], ages: range) -> Speakers:
    tables = (
        read_table(corpus / half / name) for name in ("spk2age", "utt2spk", "wav.scp", "text")
    )
    age_of, speaker_of, audio, texts = tables
    speakers: Speakers = {}
    for key, speaker in sorted(speaker_of.items(), key=lambda pair: pair[::-1]):
        if int(age_of[speaker]) in ages and known.issuperset(texts[key].split()):
            speakers.setdefault(speaker, []).append(Sentence(key, corpus / audio[key], texts[key]))
    return speakers


def as_wav(speakers: Speakers, folder: Path) -> Speakers:
    folder.mkdir(parents=True, exist_ok=True)

    def converted(sentence: Sentence) -> Sentence:
        if not (path := folder / f"{sentence.key}.wav").exists():
            soundfile.write(path, *soundfile.read(sentence.audio, dtype="int16"))
        return sentence._replace(audio=path)

    return {speaker: list(map(converted, own)) for speaker, own in speakers.items()}


def short_sentences(sentences: list[Sentence]) -> list[Sentence]:
    return [each for each in sentences if 3 <= soundfile.info(each.audio).duration <= 10][:30]


def some(speakers: Speakers, part: slice) -> Speakers:
    return dict(list(speakers.items())[part])


def without(speakers: Speakers, others: Speakers) -> Speakers:
    return {speaker: own for speaker, own in speakers.items() if speaker not in others}


def write_data(folder: Path, speakers: Speakers) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    rows = sorted((*each, speaker) for speaker, own in speakers.items() for each in own)
    for name, column in (("wav.scp", 1), ("text", 2), ("utt2spk", 3)):
        (folder / name).write_text("".join(f"{row[0]} {row[column]}\n" for row in rows))
    lists = (" ".join([speaker, *sorted(s.key for s in own)]) for speaker, own in speakers.items())
    (folder / "spk2utt").write_text("".join(f"{line}\n" for line in lists))


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    for name in ("test-clean", "speechocean762", "words", "dir"):
        parser.add_argument(
            name.replace("-", "_"), type=lambda p: Path(p).resolve(), metavar=name.upper()
        )
    options = parser.parse_args()
    known, learners = set(read_table(options.words)), options.speechocean762
    flac = read_librispeech(options.test_clean, known)
    natives = as_wav(flac, options.dir / "wav")
    short = {speaker: short_sentences(own) for speaker, own in natives.items()}
    children, adults = range(OLDEST_CHILD + 1), range(YOUNGEST_ADULT, 200)
    train = read_learners(learners, "train", known, children)
    few = some(train, slice(0, 50, 5))
    dev = some(without(train, few), slice(0, None, 3))
    everyone = read_learners(learners, "test", known, range(200))
    sets = {
        "native-all": natives,
        "native-all-flac": flac,
        "native-test": some(short, slice(0, None, 2)),
        "native-dev": some(short, slice(1, None, 2)),
        "children-all": train,
        "children-few": few,
        "children-dev": dev,
        "children-rest": without(train, dev),
        "children-test": some(read_learners(learners, "test", known, children), slice(0, 48, 3)),
        "adults-few": some(read_learners(learners, "train", known, adults), slice(0, 60, 3)),
        "adults-test": some(read_learners(learners, "test", known, adults), slice(0, 60, 2)),
        "learners-dev": some(everyone, slice(0, None, 3)),
        "learners-test": without(everyone, some(everyone, slice(0, None, 3))),
    }
    for name, speakers in sets.items():
        write_data(options.dir / name, speakers)


if __name__ == "__main__":
    main()
