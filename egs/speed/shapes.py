"""Times `qfmllr adapt` on native speech in the shapes that corpora have, beside Kaldi's scripts.

    KALDI_ROOT=... python egs/speed/shapes.py --recipe RECIPE --sets SETS

RECIPE has conf/mfcc.conf, data/lang, and a SAT system in exp/tri3b with its graph. SETS is the
output of egs/adapt/prepare.py. Kaldi's scripts read FLAC through the `flac` program.
The exit status is 1 if a result differs from Kaldi's by more than it may.
"""

import argparse
import os
import shutil
import sys
from pathlib import Path

import soundfile
from scripts import link_recipe, shell, use_programs, work_in
from timing import in_turns, ours, processor, speed_up, table, typical
from whole_job import (
    JOB_HEADER,
    MODEL,
    Row,
    adapt,
    align,
    audio_only,
    decode,
    read_lines,
    write_recording,
)

PARTS = ("wav", "flac", "decode", "shapes")
LONG_SECONDS = 26 * 60


def copy_of(sets: Path, name: str) -> str:
    shutil.rmtree(f"data/{name}", ignore_errors=True)
    shutil.copytree(sets / name, f"data/{name}")
    return f"data/{name}"


def with_flac_pipes(data: str) -> str:
    """The same corpus as Kaldi's LibriSpeech recipe lists it."""
    piped = Path(shutil.copytree(data, f"{data}-piped", dirs_exist_ok=True))
    paths = read_lines(f"{data}/wav.scp").items()
    (piped / "wav.scp").write_text("".join(f"{k} flac -c -d -s {path} |\n" for k, path in paths))
    return str(piped)


def with_cepstra(data: str, num_speakers: int | None) -> str:
    speakers = list(read_lines(f"{data}/spk2utt"))[:num_speakers]
    Path("speakers.txt").write_text("\n".join(speakers) + "\n")
    shutil.rmtree(f"{data}-part", ignore_errors=True)  # an earlier run may have had other speakers
    shell(f"utils/subset_data_dir.sh --spk-list speakers.txt {data} {data}-part")
    shell(f"steps/make_mfcc.sh --nj 1 {data}-part; steps/compute_cmvn_stats.sh {data}-part")
    return f"{data}-part"


def write_copies(audio: str, count: int) -> str:
    """A corpus with each speaker under `count` names."""
    folder = Path(f"{audio}_x{count}")
    folder.mkdir(exist_ok=True)
    for name in ("wav.scp", "text", "utt2spk"):
        entries = read_lines(f"{audio}/{name}").items()
        with open(folder / name, "w") as file:
            for n in range(count):
                prefix = f"{n}-" if name == "utt2spk" else ""
                file.writelines(f"{n}-{key} {prefix}{value}\n" for key, value in entries)
    return str(folder)


def as_one_speaker(data: str, keys: list[str], name: str) -> str:
    folder = Path("data", name)
    folder.mkdir(exist_ok=True)
    for file in ("wav.scp", "text"):
        entries = read_lines(f"{data}/{file}")
        (folder / file).write_text("".join(f"{key} {entries[key]}\n" for key in keys))
    (folder / "utt2spk").write_text("".join(f"{key} all\n" for key in keys))
    return str(folder)


def shapes(data: str, rounds: int) -> list[Row]:
    """Each later row of a group is compared with the group's first."""
    audio, paths = audio_only(data), read_lines(f"{data}/wav.scp")
    keys, seconds = [], 0.0
    for key, path in paths.items():
        if seconds < LONG_SECONDS:
            keys.append(key)
            seconds += soundfile.info(path).duration
    one, pieces = as_one_speaker(data, list(paths), "one"), as_one_speaker(data, keys, "pieces")
    long, copies = write_recording("long", data, keys), write_copies(audio, 10)
    one_copies = as_one_speaker(copies, list(read_lines(f"{copies}/text")), "one-copies")

    def on_two_cores(source: str) -> list[str]:
        return ours("adapt", "--num-threads=2", MODEL, source, "out/shape")

    def on_one_core(source: str) -> list[str]:
        return adapt(MODEL, source, "out/shape")

    groups = [
        (
            {
                "The corpus": on_one_core(audio),
                "with `--repair=false`": adapt("--repair=false", MODEL, audio, "out/shape"),
                "on two cores": on_two_cores(audio),
            },
            rounds,
        ),
        ({"As one speaker": on_one_core(one), "on two cores": on_two_cores(one)}, rounds),
        (
            {
                f"{seconds / 60:.0f} minutes, in sentences": on_one_core(pieces),
                "as one recording": on_one_core(long),
                "as one recording, on two cores": on_two_cores(long),
            },
            rounds,
        ),
        ({"Ten times the corpus": on_one_core(copies)}, 1),
        ({"Ten times the corpus, as one speaker": on_one_core(one_copies)}, 1),
    ]
    rows = []
    for commands, own_rounds in groups:
        runs = in_turns(commands, own_rounds)
        first = next(iter(runs.values()))
        for name, costs in runs.items():
            time, megabytes = typical(costs)
            ratio = "" if costs is first else f"{speed_up(first, costs):.2f}x"
            rows.append([name, f"{time:.2f}", ratio, f"{megabytes:.0f}"])
    shutil.rmtree("out/shape")
    return rows


def arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("--recipe", type=Path, required=True)
    add("--sets", type=Path, required=True)
    add("--dir", type=Path, default=Path("exp/speed_shapes"), help="for all output [%(default)s]")
    add("--parts", nargs="+", choices=PARTS, default=PARTS, help="[all]")
    add("--decode-speakers", type=int, metavar="N", help="of native-test [all]")
    add("--rounds", type=int, default=3, metavar="N", help="of the commands in turn [3]")
    options = parser.parse_args()
    if not Path(os.environ.get("KALDI_ROOT", ""), "egs/wsj/s5/steps").is_dir():
        parser.error("set KALDI_ROOT to a built Kaldi")
    options.sets, options.recipe = options.sets.resolve(), options.recipe.resolve()
    return options


def main() -> None:
    options = arguments()
    work_in(options.dir)
    use_programs("kaldi")
    link_recipe(options.recipe, "exp/tri3b")
    corpus, measured = copy_of(options.sets, "native-all"), []
    if "wav" in options.parts:
        measured.append(align("With transcripts, WAV", corpus, corpus, options.rounds))
    if "flac" in options.parts:
        flac = copy_of(options.sets, "native-all-flac")
        job = "With transcripts, FLAC"
        measured.append(align(job, flac, with_flac_pipes(flac), options.rounds))
    if "decode" in options.parts:
        test = copy_of(options.sets, "native-test")
        measured.append(decode(with_cepstra(test, options.decode_speakers)))
    report = f"{processor()}\n"
    if measured:
        report += "\n" + table(JOB_HEADER, [row for rows, _ in measured for row in rows])
    if "shapes" in options.parts:
        header = ["`qfmllr adapt` on", "Seconds", "Speed-up", "Peak MB"]
        report += "\n" + table(header, shapes(corpus, options.rounds))
    Path("shapes.md").write_text(report)
    print(report, end="")
    sys.exit(0 if all(agrees for _, agrees in measured) else 1)


if __name__ == "__main__":
    main()
