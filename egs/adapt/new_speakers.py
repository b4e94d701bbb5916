#!/usr/bin/env python3
"""Measures the word errors of models from `qfmllr adapt --write-model`.

children       errors against minutes of children's speech, beside Kaldi's MAP
speed          the time that both take for an hour of that speech
natives        the old model on native speakers, with a fixed acoustic scale and with the default
others         adult learners; and whether a model adapted to native speakers harms other natives
untranscribed  the children without their transcripts

The last two parts decode at a fixed acoustic scale.
MODEL is exp/NAME in a Kaldi recipe that has path.sh, steps, utils, conf and data/lang. It holds
two graphs: graph for LibriSpeech, and graph_prompts for speechocean762. For the times of one
core, run this under `taskset -c 0`.
"""

import argparse
import os
import shutil
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path

import soundfile
from common import (
    FIXED_SCALE,
    Row,
    adapt,
    arguments,
    decode,
    first_speakers,
    read_data,
    report,
    write_data,
)

PARTS = ("children", "speed", "natives", "others", "untranscribed")
KALDI_MAP = """
. ./path.sh
utils/utt2spk_to_spk2utt.pl data/new/utt2spk > data/new/spk2utt
steps/make_mfcc.sh --nj 1 data/new
steps/compute_cmvn_stats.sh data/new
steps/align_fmllr.sh --nj 1 data/new data/lang "$1" exp/ali
steps/train_map.sh data/new data/lang exp/ali exp/map
"""


def minutes(data: Path) -> float:
    return sum(soundfile.info(path).duration for path in read_data(data)["wav.scp"].values()) / 60


def size(data: Path) -> Row:
    return [str(len(set(read_data(data)["utt2spk"].values()))), f"{minutes(data):.0f}"]


def our_model(model: Path, data: Path, folder: Path, *options: str) -> Path:
    run = adapt(model, data, folder / "out", f"--write-model={folder / 'model'}", *options)
    (folder / "log").write_text(run.log)
    return folder / "model"


def kaldi_model(model: Path, data: Path, folder: Path) -> Path:
    """Run Kaldi's scripts in a new recipe folder, which has links to MODEL's recipe."""
    shutil.rmtree(folder, ignore_errors=True)
    write_data(folder / "data" / "new", read_data(data))
    for name in ("path.sh", "steps", "utils", "conf", "data/lang"):
        (folder / name).symlink_to(model.parents[1] / name)
    command = ["bash", "-ec", KALDI_MAP, "bash", str(model)]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    if done.returncode:
        sys.exit(f"ERROR Kaldi's scripts failed in {folder}:\n{done.stdout}{done.stderr}")
    return folder / "exp" / "map"


def timed(make: Callable[..., Path], *inputs: Path) -> tuple[float, float]:
    """Seconds on the clock, and CPU seconds of the processes that `make` runs."""
    start, cpu = time.perf_counter(), sum(os.times()[2:4])
    make(*inputs)
    return time.perf_counter() - start, sum(os.times()[2:4]) - cpu


def errors(options: argparse.Namespace, model: Path, test: str, *more: str) -> str:
    graph = options.model / ("graph" if test.startswith("native") else "graph_prompts")
    rate, _ = decode(model, options.data / test, graph, options.dir / "decoded", *more)
    print(f"{model} {' '.join(more)} on {test}: {rate:.1f}", file=sys.stderr, flush=True)
    return f"{rate:.1f}"


def children_sets(options: argparse.Namespace) -> tuple[Path, Path, str]:
    """A few children, many children, and the name of the test set."""
    many, test = ("rest", "dev") if options.dev else ("all", "test")
    return options.data / "children-few", options.data / f"children-{many}", f"children-{test}"


def children(options: argparse.Namespace) -> None:
    few, many, test = children_sets(options)
    folder = options.dir / "children"
    amounts = [
        first_speakers(few, 2, folder / "two"),
        few,
        first_speakers(many, 26, folder / "half"),
        many,
    ]
    old = errors(options, options.model, test)
    rows = [["0", "0", old, old]]
    for data in amounts:
        ours = our_model(options.model, data, folder / f"{data.name}-ours")
        kaldi = kaldi_model(options.model, data, folder / f"{data.name}-kaldi")
        rows.append([*size(data), errors(options, ours, test), errors(options, kaldi, test)])
    report(options.dir / "children.md", ["Children", "Minutes", "qfmllr", "Kaldi's MAP"], rows)
    plot(rows, options.dir / "new-speakers.png")


def speed(options: argparse.Namespace) -> None:
    _, many, _ = children_sets(options)
    rows = []
    for name, make in (("qfmllr", our_model), ("Kaldi", kaldi_model)):
        times = timed(make, options.model, many, options.dir / "speed" / name)
        rows.append([name, *(f"{seconds:.1f}" for seconds in times)])
    report(options.dir / "speed.md", ["", "Seconds on the clock", "CPU seconds"], rows)


def plot(rows: list[Row], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6.4, 3.6), layout="constrained")
    axes = figure.subplots()
    amounts = [float(row[1]) for row in rows]
    for column, label in ((3, "Kaldi's train_map.sh"), (2, "qfmllr adapt --write-model")):
        axes.plot(amounts, [float(row[column]) for row in rows], "o-", label=label)
    axes.set(xlabel="Minutes of other children's speech", ylabel="Word errors (%)", ylim=(0, 100))
    axes.grid(alpha=0.3)
    axes.legend()
    figure.savefig(path, dpi=120)


def flat(data: Path) -> Path:
    """Make each recording a speaker of its own, as it is in a flat folder."""
    return write_data(data, {"utt2spk": {key: key for key in read_data(data)["utt2spk"]}})


def natives(options: argparse.Namespace) -> None:
    data = options.data / ("native-dev" if options.dev else "native-test")
    job = options.model, data, options.model / "graph", options.dir / "decoded"
    rows = [
        [name, *(f"{figure:.2f}" for figure in decode(*job, *given))]
        for name, given in (("By speaker", []), ("Fixed", [FIXED_SCALE]))
    ]
    report(options.dir / "natives.md", ["Acoustic scale", "Word errors", "CPU seconds"], rows)


def others(options: argparse.Namespace) -> None:
    folder = options.dir / "others"
    source, test = ("native-test", "native-dev") if options.dev else ("native-dev", "native-test")
    voices = options.data / source
    trials = [(first_speakers(voices, n, folder / f"natives-{n}"), test) for n in (1, 3, 5, 10)]
    trials.append((voices, test))
    trials += [(flat(first_speakers(voices, n, folder / f"flat-{n}")), test) for n in (1, 8)]
    if not options.dev:
        trials.append((options.data / "adults-few", "adults-test"))
    tests = {name for _, name in trials}
    old = {name: errors(options, options.model, name, FIXED_SCALE) for name in tests}
    rows = []
    for data, name in trials:
        new = our_model(options.model, data, folder / f"{data.name}-ours")
        rate = errors(options, new, name, FIXED_SCALE)
        rows.append([name, data.name, *size(data), old[name], rate])
    header = ["Test set", "Adapted to", "Speakers", "Minutes", "Old model", "New model"]
    report(options.dir / "others.md", header, rows)


def untranscribed(options: argparse.Namespace) -> None:
    data, _, test = children_sets(options)
    rows = []
    for graph in ("graph_prompts", "graph"):
        folder = options.dir / "untranscribed" / graph
        tables = read_data(data)
        del tables["text"]
        audio = write_data(folder / "audio", tables)
        search = f"--graph={options.model / graph}", FIXED_SCALE
        new = our_model(options.model, audio, folder, *search)
        rows.append([graph, *size(data), errors(options, new, test, FIXED_SCALE)])
    header = ["Recognised with", "Children", "Minutes", "New model"]
    report(options.dir / "untranscribed.md", header, rows)


def main() -> None:
    options = arguments(__doc__, PARTS).parse_args()
    options.dir.mkdir(parents=True, exist_ok=True)
    for part in (children, speed, natives, others, untranscribed):
        if part.__name__ in options.parts:
            part(options)


if __name__ == "__main__":
    main()
