#!/usr/bin/env python3
"""Plants errors in transcripts and recordings, and counts what `qfmllr adapt` finds and repairs.

flags   a tenth of the transcripts is spoiled; which are flagged?
misread one word of every child's clip is replaced; which words does words.tsv flag?
shifted every transcript is that of the file before; how many words are flagged?
repair  clips are joined, with extra speech, extra text or zeros; where do the words come out?
model   a fifth of the transcripts is swapped; how good is the model of --write-model?
"""

import argparse
import random
import warnings
from collections import Counter
from itertools import chain
from pathlib import Path

import numpy as np
import soundfile
from common import (
    Row,
    Tables,
    absolute,
    adapt,
    arguments,
    decode,
    first_speakers,
    read_data,
    report,
    write_data,
)

from qfmllr import Adapter

PARTS = ("flags", "misread", "shifted", "repair", "model")
KINDS = ("swapped", "one wrong word", "start cut", "end cut")
EXTRAS = ("speech", "text", "zeros")
LONG_WORD = 6  # letters
PLANTINGS = 3  # each spoils another tenth
SHIFTED_SPEAKERS = 10
TOLERANCE = 0.2  # seconds

Words = list[tuple[str, float, float]]  # each with its start and end


def spoiled(kind: str, key: str, texts: dict[str, str], rng: random.Random) -> str | None:
    """None if this transcript cannot have that kind of error."""
    words = texts[key].split()
    if kind == "swapped":
        alike = [
            t for t in texts.values() if t != texts[key] and 0.6 < len(t) / len(texts[key]) < 1.5
        ]
        return rng.choice(alike) if alike else None
    if kind == "one wrong word":
        if not (places := [at for at, word in enumerate(words) if len(word) >= LONG_WORD]):
            return None
        others = {
            word for text in texts.values() for word in text.split() if len(word) >= LONG_WORD
        }
        words[rng.choice(places)] = rng.choice(sorted(others - set(words)))
        return " ".join(words)
    if len(words) < 3:
        return None
    cut = round(len(words) / 3)
    return " ".join(words[cut:] if kind == "start cut" else words[:-cut])


def flags(name: str, model: Path, data: Path, folder: Path) -> Row:
    tables, planted, found = read_data(data), Counter[str](), Counter[str]()
    for seed in range(PLANTINGS):
        rng, texts = random.Random(seed), dict(tables["text"])
        kind_of = dict.fromkeys(texts, "right")
        for number, key in enumerate(rng.sample(sorted(texts), len(texts) // 10)):
            if text := spoiled(kind := KINDS[number % len(KINDS)], key, tables["text"], rng):
                texts[key], kind_of[key] = text, kind
        audio = write_data(folder / "planted", tables | {"text": texts})
        rows = adapt(model, audio, folder / "flags").rows("utterances.tsv")
        sound = {row["key"] for row in rows if not row["flag"]}
        planted.update(kind_of.values())
        found.update(kind for key, kind in kind_of.items() if key not in sound)
    shares = (f"{100 * found[kind] / planted[kind]:.0f}% of {planted[kind]}" for kind in KINDS)
    return [name, *shares, f"{100 * found['right'] / planted['right']:.1f}%"]


def word_flags(model: Path, tables: Tables, folder: Path) -> dict[str, list[bool]]:
    """Of each word of each transcript. An utterance that could not be aligned has none."""
    found: dict[str, list[bool]] = {}
    run = adapt(model, write_data(folder / "planted", tables), folder / "flags")
    for row in run.rows("words.tsv"):
        if row["word"]:
            found.setdefault(row["key"], []).append(bool(row["flag"]))
    return found


def word_flags_by_clip(model: Path, tables: Tables, _: Path) -> dict[str, list[bool]]:
    """The same from `Adapter`, which is given one clip at a time."""
    adapter, found = Adapter(model), {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for key, text in tables["text"].items():
            samples, rate = soundfile.read(tables["wav.scp"][key])
            speech = adapter.adapt(samples, rate, text)
            found[key] = [bool(row.flag) for row in speech.word_scores if row.word]
    return found


def share(marks: list[bool]) -> str:
    return f"{100 * sum(marks) / len(marks):.1f}% of {len(marks):,}"


def misread(options: argparse.Namespace) -> list[Row]:
    """The new word is drawn from all running words, so it is often a short one."""
    train, test = ("rest", "dev") if options.dev else ("all", "test")
    folder, tables = options.dir, read_data(options.data / f"children-{test}")
    new = folder / "children-model"
    adapt(options.model, options.data / f"children-{train}", folder / "out", f"--write-model={new}")
    running, rows = " ".join(tables["text"].values()).split(), []
    for name, model, find in (
        ("Adapted, by speaker", new, word_flags),
        ("Adapted, one clip at a time", new, word_flags_by_clip),
        ("Native, by speaker", options.model, word_flags),
    ):
        replaced, others = [], []
        for rng in map(random.Random, range(PLANTINGS)):
            texts, places = {}, {}
            for key, text in tables["text"].items():
                words = text.split()
                at = places[key] = rng.randrange(len(words))
                words[at] = rng.choice([word for word in running if word != words[at]])
                texts[key] = " ".join(words)
            for key, marks in find(model, tables | {"text": texts}, folder).items():
                replaced.append(marks.pop(places[key]))
                others += marks
        right = list(chain(*find(model, tables, folder).values()))
        rows.append([name, *map(share, (replaced, others, right))])
    return rows


def shifted(name: str, model: Path, data: Path, folder: Path) -> Row:
    """For the first speakers only, since wrong text is slow."""
    tables = read_data(first_speakers(data, SHIFTED_SPEAKERS, folder / "few"))
    keys, texts = zip(*tables["text"].items(), strict=True)
    moved = tables | {"text": dict(zip(keys, texts[-1:] + texts[:-1], strict=True))}
    found = (word_flags(model, own, folder) for own in (tables, moved))
    return [name, *(share(list(chain(*own.values()))) for own in found)]


def word_times(out: Path) -> dict[str, Words]:
    times: dict[str, Words] = {}
    for key, _, start, length, word in map(str.split, (out / "words.ctm").read_text().splitlines()):
        times.setdefault(key, []).append((word, float(start), float(start) + float(length)))
    return times


def write_joined(
    path: Path, pieces: list[tuple[str, str]], tables: Tables, times: dict[str, Words]
) -> Words:
    """`pieces` are (role, key). The result has each real word, with its times in the recording."""
    samples, texts, truth, length = [], [], [], 0.0
    for role, key in pieces:
        clip, rate = soundfile.read(tables["wav.scp"][key], dtype="int16")
        if role in ("real", "text"):
            texts.append(tables["text"][key])
        if role == "real":
            truth += [(word, length + start, length + end) for word, start, end in times[key]]
        if role != "text":
            samples.append(0 * clip if role == "zeros" else clip)
            length += len(clip) / rate
    soundfile.write(path, np.concatenate(samples), rate)
    path.with_suffix(".txt").write_text("\n".join(texts))
    return truth


def count_in_place(truth: Words, found: Words) -> int:
    return sum(
        any(w == word and max(abs(a - start), abs(b - end)) <= TOLERANCE for w, a, b in found)
        for word, start, end in truth
    )


def repair(name: str, model: Path, data: Path, folder: Path) -> list[Row]:
    """Each speaker gives a short recording for each kind of extra. All give one long recording."""
    tables, rng = read_data(data), random.Random(0)
    clips = adapt(model, data, folder / "clips")
    times, by_speaker = word_times(clips.out), dict[str, list[str]]()
    for clip in clips.rows("utterances.tsv"):
        if not clip["flag"]:
            by_speaker.setdefault(clip["speaker"], []).append(clip["key"])
    speakers = [keys for keys in by_speaker.values() if len(keys) >= 15][:20]
    (audio := folder / f"joined-{data.name}").mkdir(parents=True, exist_ok=True)
    truths: dict[str, dict[str, Words]] = {}
    for number, keys in enumerate(speakers):
        for index, extra in enumerate(EXTRAS):
            *real, spare = keys[5 * index : 5 * index + 4]
            pieces = [("real", key) for key in real]
            pieces.insert(number % 4, (extra, spare))  # at the start, in the middle or at the end
            key = f"{extra}{number:02d}"
            truth = write_joined(audio / f"{key}.wav", pieces, tables, times)
            truths.setdefault(f"Three clips, and extra {extra}", {})[key] = truth
    roles = ("real",) * 27 + EXTRAS
    pieces = [(rng.choice(roles), key) for keys in speakers for key in keys]
    truth = write_joined(audio / "long.wav", pieces, tables, times)
    truths[f"{truth[-1][2] / 60:.0f} minutes, with all three"] = {"long": truth}

    rows = [[name, title] for title in truths]
    for option in ("--repair=false", "--repair=true"):
        found = word_times(adapt(model, audio, folder / "repair", option).out)
        for row, recordings in zip(rows, truths.values(), strict=True):
            right = sum(count_in_place(own, found.get(key, [])) for key, own in recordings.items())
            row.append(f"{100 * right / sum(map(len, recordings.values())):.1f}%")
    return rows


def model_from_wrong_text(options: argparse.Namespace) -> list[Row]:
    train, test = ("rest", "dev") if options.dev else ("all", "test")
    tables, rng, folder = (
        read_data(options.data / f"children-{train}"),
        random.Random(0),
        options.dir,
    )
    wrong = set(rng.sample(sorted(tables["text"]), len(tables["text"]) // 5))
    texts = {
        key: (spoiled("swapped", key, tables["text"], rng) if key in wrong else None) or text
        for key, text in tables["text"].items()
    }
    right = read_data(options.data / f"children-{train}", tables["text"].keys() - wrong)
    rows = []
    for name, own in (
        ("The right four fifths", right),
        ("All, a fifth swapped", tables | {"text": texts}),
    ):
        new = folder / "new-model"
        adapt(
            options.model, write_data(folder / "train", own), folder / "out", f"--write-model={new}"
        )
        graph = options.model / "graph_prompts"
        rate, _ = decode(new, options.data / f"children-{test}", graph, folder / "decoded")
        rows.append([name, f"{rate:.1f}"])
    return rows


def main() -> None:
    parser = arguments(__doc__, PARTS)
    parser.add_argument("--learners-model", type=absolute, help="trained on speechocean762")
    options = parser.parse_args()
    half, folder = "dev" if options.dev else "test", options.dir
    folder.mkdir(parents=True, exist_ok=True)
    sets = [("Native speakers", options.model, options.data / f"native-{half}")]
    if options.learners_model:
        sets.append(
            ("Learners, own model", options.learners_model, options.data / f"learners-{half}")
        )
    children = "Children, native model", options.model, options.data / f"children-{half}"
    if "flags" in options.parts:
        rows = [flags(*each, folder) for each in (*sets, children)]
        report(folder / "flags.md", ["Speech", *map(str.capitalize, KINDS), "False alarms"], rows)
    if "misread" in options.parts:
        header = ["Model", "Replaced words", "Their clips' other words", "Words of right clips"]
        report(folder / "misread.md", header, misread(options))
    if "shifted" in options.parts:
        rows = [shifted(*each, folder) for each in (*sets, children)]
        report(folder / "shifted.md", ["Speech", "Right text", "Shifted text"], rows)
    if "repair" in options.parts:
        rows = [row for each in sets for row in repair(*each, folder)]
        report(
            folder / "repair.md", ["Speech", "Recordings", "Without repair", "With repair"], rows
        )
    if "model" in options.parts:
        report(folder / "model.md", ["Adapted to", "WER"], model_from_wrong_text(options))


if __name__ == "__main__":
    main()
