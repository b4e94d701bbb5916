"""Times `qfmllr adapt` on native speech in the shapes that corpora have, beside Kaldi's scripts.

    KALDI_ROOT=... python egs/speed/shapes.py --recipe RECIPE --sets SETS

RECIPE has conf/mfcc.conf, data/lang, and a SAT system in exp/tri3b with its graph. SETS is the
output of egs/adapt/prepare.py. Kaldi's scripts read FLAC through the `flac` program.
The exit status is 1 if a result differs from Kaldi's by more than it may.
"""

import argparse
import filecmp
import os
import shutil
import sys
from pathlib import Path

import numpy as np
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

PARTS = ("wav", "flac", "decode", "shapes", "long")
LONG_MINUTES = 26, 60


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


def as_one_speaker(data: str, name: str) -> str:
    folder = Path("data", name)
    folder.mkdir(exist_ok=True)
    for file in ("wav.scp", "text"):
        shutil.copy(f"{data}/{file}", folder)
    (folder / "utt2spk").write_text("".join(f"{key} all\n" for key in read_lines(f"{data}/text")))
    return str(folder)


def on_cores(count: int, source: str) -> list[str]:
    words = MODEL, source, f"out/shape{count}"
    return adapt(*words) if count == 1 else ours("adapt", f"--num-threads={count}", *words)


def on_one_and_two(name: str, source: str, rounds: int) -> Row:
    """Both must write the same bytes."""
    one, two = in_turns({count: on_cores(count, source) for count in (1, 2)}, rounds).values()
    for file in ("feats.ark", "ali.ark", "words.tsv"):
        if not filecmp.cmp(f"out/shape1/{file}", f"out/shape2/{file}", shallow=False):
            sys.exit(f"ERROR a second core changes {file} of '{source}'")
    for count in (1, 2):
        shutil.rmtree(f"out/shape{count}")
    seconds, megabytes = zip(typical(one), typical(two), strict=True)
    times, sizes = (f"{each:.2f}" for each in seconds), (f"{each:.0f}" for each in megabytes)
    return [name, *times, f"{speed_up(one, two):.2f}x", " / ".join(sizes)]


def shapes(data: str, rounds: int) -> list[Row]:
    audio = audio_only(data)
    copies = write_copies(audio, 10)
    return [
        on_one_and_two("The corpus", audio, rounds),
        on_one_and_two("As one speaker", as_one_speaker(audio, "one"), rounds),
        on_one_and_two("Ten times the corpus", copies, 1),
        on_one_and_two("Ten times, as one speaker", as_one_speaker(copies, "one-copies"), 1),
    ]


def long_recordings(data: str, rounds: int) -> list[Row]:
    paths, rows = read_lines(f"{data}/wav.scp"), []
    ends = np.cumsum([soundfile.info(path).duration for path in paths.values()])
    for minutes in LONG_MINUTES:
        keys = list(paths)[: np.searchsorted(ends, 60 * minutes) + 1]
        long = write_recording("long", data, keys)
        rows.append(on_one_and_two(f"{minutes} minutes in one recording", long, rounds))
        Path(long).with_suffix(".txt").unlink()
        rows.append(on_one_and_two("The same, without its transcript", long, rounds))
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
    rows = shapes(corpus, options.rounds) if "shapes" in options.parts else []
    rows += long_recordings(corpus, options.rounds) if "long" in options.parts else []
    if rows:
        header = ["`qfmllr adapt` on", "Seconds, one core", "Two cores", "Gain", "Peak MB"]
        report += "\n" + table(header, rows)
    Path("shapes.md").write_text(report)
    print(report, end="")
    sys.exit(0 if all(agrees for _, agrees in measured) else 1)


if __name__ == "__main__":
    main()
