"""Kaldi's programs at MFA's settings, in the working directory. None of qfmllr's code is used."""

import os
import subprocess
import sys
from collections.abc import Mapping, Sequence
from itertools import takewhile
from math import log
from pathlib import Path
from typing import Any

import kaldifst

Metadata = dict[str, Any]  # as in a model's meta.json
Entry = tuple[str, list[float], list[str]]  # a word, its probabilities and its phones
ALIGN = (
    "gmm-align-compiled --transition-scale=1 --self-loop-scale=0.1 --acoustic-scale=0.083333 "
    "--beam=10 --retry-beam=40"
)


def run(*commands: str) -> None:
    """Command lines of a shell, with Kaldi's programs on the PATH. They write to kaldi.log."""
    if "KALDI_ROOT" not in os.environ:
        sys.exit("ERROR set KALDI_ROOT to Kaldi's source tree, with its programs built")
    folders = Path(os.environ["KALDI_ROOT"], "src").glob("*bin")
    variables = os.environ | {"PATH": os.pathsep.join([*map(str, folders), os.environ["PATH"]])}
    for command in commands:
        with open("kaldi.log", "a") as file:
            shell = ["bash", "-o", "pipefail", "-c", command]
            if subprocess.run(shell, env=variables, stderr=file).returncode:
                sys.exit(f"ERROR {command} failed:\n{Path('kaldi.log').read_text()[-2000:]}")


def read_table(path: str | Path) -> dict[str, list[str]]:
    return {key: rest for key, *rest in map(str.split, Path(path).read_text().splitlines())}


def write_table(path: str, table: Mapping[str, Sequence[object]]) -> None:
    Path(path).write_text("".join(f"{k} {' '.join(map(str, table[k]))}\n" for k in sorted(table)))


def write_speakers(utt2spk: dict[str, list[str]]) -> None:
    spk2utt: dict[str, list[str]] = {}
    for utterance, (speaker,) in sorted(utt2spk.items()):
        spk2utt.setdefault(speaker, []).append(utterance)
    write_table("utt2spk", utt2spk)
    write_table("spk2utt", spk2utt)


def make_static_features(meta: Metadata) -> None:
    """static.ark from wav.scp: cepstra less their speaker's mean, and then any pitch."""
    own = meta["features"] if isinstance(meta["features"], dict) else {}
    top = 8000 if meta["version"] < "2" else 7800
    edges = f"--snip-edges={str(own.get('snip_edges', False)).lower()}"
    run(
        f"compute-mfcc-feats {edges} --use-energy={str(own.get('use_energy', False)).lower()} "
        f"--high-freq={own.get('high_frequency', top)} --dither={own.get('dither', 0)} "
        f"--energy-floor={own.get('energy_floor', 1)} scp:wav.scp ark:mfcc.ark",
        "compute-cmvn-stats --spk2utt=ark:spk2utt ark:mfcc.ark ark:cmvn.ark",
        "apply-cmvn --utt2spk=ark:utt2spk ark:cmvn.ark ark:mfcc.ark ark:static.ark",
    )
    if own.get("use_pitch"):
        delta = own.get("use_delta_pitch", False) or meta["version"] < "2.0.6"
        run(
            f"compute-and-process-kaldi-pitch-feats {edges} --max-f0={own.get('max_f0', 800)} "
            f"--add-pov-feature={str(own.get('use_voicing', True)).lower()} "
            f"--add-delta-pitch={str(delta).lower()} scp:wav.scp ark:pitch.ark",
            "mv static.ark normalised.ark",
            "paste-feats --length-tolerance=1 ark:normalised.ark ark:pitch.ark ark:static.ark",
        )


def make_features() -> None:
    """feats.ark from static.ark, with lda.mat if there is one."""
    if Path("lda.mat").exists():
        splice = "splice-feats --left-context=3 --right-context=3 ark:static.ark ark:-"
        run(f"{splice} | transform-feats lda.mat ark:- ark:feats.ark")
    else:
        run("add-deltas ark:static.ark ark:feats.ark")


def _entries(dictionary: Path, words: set[str]) -> list[Entry]:
    entries: list[Entry] = [("<unk>", [], ["spn"])]
    for word, *rest in filter(None, map(str.split, dictionary.read_text().splitlines())):
        numbers = [float(field) for field in takewhile(lambda field: field[0].isdigit(), rest)]
        if word in words:
            entries.append((word, numbers, rest[len(numbers) :]))
    return entries


def make_lexicon(
    meta: Metadata, phones: dict[str, int], dictionary: Path, text: dict[str, list[str]]
) -> None:
    """L.fst and text.int. State 1 follows speech, and state 2 silence."""
    pause, first = (meta.get(f"{when}silence_probability", 0.5) for when in ("", "initial_"))
    arcs: list[tuple[float, ...]] = [
        (0, 1, 0, 0, -log(1 - first)),
        (0, 2, phones["sil"], 0, -log(first)),
    ]
    word_ids: dict[str, int] = {}
    state = 2
    for word, numbers, spoken in _entries(dictionary, {w for own in text.values() for w in own}):
        if "sil_B" in phones:
            places = "S" if len(spoken) == 1 else "B" + "I" * (len(spoken) - 2) + "E"
            spoken = [f"{phone}_{place}" for phone, place in zip(spoken, places, strict=True)]
        if not set(spoken) <= phones.keys():
            continue
        label = word_ids.setdefault(word, len(word_ids) + 1)
        chance, after, silence, speech = numbers + [1, pause, 1, 1][len(numbers) :]
        for source, correction in ((1, speech), (2, silence)):
            cost = -log(max(chance, 0.01) * (correction or 1))
            arcs.append((source, state + 1, phones[spoken[0]], label, cost))
        for phone in spoken[1:]:
            state += 1
            arcs.append((state, state + 1, phones[phone], 0, 0))
        state += 1
        after = after or pause
        arcs += [(state, 1, 0, 0, -log(1 - after)), (state, 2, phones["sil"], 0, -log(after))]
    for final, name in ((1, "final_non_silence_correction"), (2, "final_silence_correction")):
        arcs.append((final, max(0, -log(meta.get(name) or 1))))
    lexicon = kaldifst.compile("".join(" ".join(map(str, arc)) + "\n" for arc in arcs))
    kaldifst.arcsort(lexicon, sort_type="olabel")
    lexicon.write("L.fst")
    write_table("text.int", {k: [word_ids.get(w, 1) for w in own] for k, own in text.items()})


def make_graphs(model: str) -> None:
    run(f"compile-train-graphs tree {model} L.fst ark:text.int ark:graphs.ark")


def estimate_transforms(first_model: str, silences: str) -> None:
    """trans.ark and adapted.ark, from ali.ark."""
    run(
        "ali-to-post ark:ali.ark ark:- "
        f"| weight-silence-post 0 {silences} {first_model} ark:- ark:- "
        f"| gmm-post-to-gpost {first_model} ark:feats.ark ark:- ark:gpost.ark",
        "gmm-est-fmllr-gpost --spk2utt=ark:spk2utt final.mdl ark:feats.ark ark,s,cs:gpost.ark "
        "ark:trans.ark",
        "transform-feats --utt2spk=ark:utt2spk ark:trans.ark ark:feats.ark ark:adapted.ark",
    )
