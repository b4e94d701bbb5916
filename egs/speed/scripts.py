"""Times Kaldi's own scripts on one core, with Kaldi's programs and with those of kaldi-path.

    KALDI_ROOT=... python egs/speed/scripts.py --corpus speechocean762 --recipe RECIPE

RECIPE is a Kaldi recipe's folder with conf/mfcc.conf, data/lang, and a SAT system in exp/sat with
its graph. If it has expected/speakers.txt, those speakers are decoded. Nothing is written there.
The exit status is 1 if a result differs from Kaldi's by more than it may.
"""

import argparse
import os
import re
import resource
import shlex
import shutil
import subprocess
import sys
import time
from pathlib import Path
from statistics import median
from typing import NamedTuple

import numpy as np
from timing import processor, table

import qfmllr

VARIANTS = {"kaldi": None, "plain": "", "all": "--all", "quick": "--all --quick"}
SCRIPTS = {"align": "align_fmllr.sh", "train": "train_sat.sh", "decode": "decode_fmllr.sh"}
LEAVES, GAUSSIANS = 2000, 15000  # what the SAT system was trained with
LM_WEIGHT = 13
LEAST_AGREEMENT = 99.0  # percent of frames
MOST_WER_CHANGE = 0.3
MOST_LIKELIHOOD_CHANGE = 0.05  # per frame


class Seconds(NamedTuple):
    wall: float
    cpu: float


class Result(NamedTuple):
    text: str
    agrees: bool


def shell(command: str, log: str = "setup") -> str:
    """Run a command after path.sh, in the working folder; return what it prints."""
    with open(f"log/{log}.log", "a") as errors:
        words = ["bash", "-eo", "pipefail", "-c", f". ./path.sh; {command}"]
        result = subprocess.run(words, stdout=subprocess.PIPE, stderr=errors, text=True)
        errors.write(result.stdout)
    if result.returncode:
        sys.exit(f"ERROR '{command}' failed; read {Path.cwd()}/log/{log}.log")
    return result.stdout


def work_in(folder: Path) -> None:
    """Make it the working folder. KALDI_ROOT may have been given relative to the old one."""
    os.environ["KALDI_ROOT"] = os.path.abspath(os.environ["KALDI_ROOT"])
    (folder / "log").mkdir(parents=True, exist_ok=True)
    os.chdir(folder)


def use_programs(variant: str) -> None:
    """Write path.sh, which each of Kaldi's scripts reads."""
    root = Path(os.environ["KALDI_ROOT"])
    folders = [Path.cwd() / "utils", *sorted(root.glob("src/*bin")), root / "tools/openfst/bin"]
    folders.append(Path(sys.executable).parent)
    lines = [f"export PATH={shlex.quote(':'.join(map(str, folders)))}:$PATH"]
    lines.append("export LC_ALL=C OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1")
    if (flags := VARIANTS[variant]) is not None:
        lines.append(f"folder=$(qfmllr kaldi-path {flags}) || exit; export PATH=$folder:$PATH")
    Path("path.sh").write_text("\n".join(lines) + "\n")


def link_recipe(recipe: Path, model: str) -> None:
    """Make the working folder a recipe's, with copies of what the scripts would write into.

    The recipe's `model` becomes exp/sat.
    """
    for name in ("steps", "utils"):
        if not Path(name).is_symlink():
            Path(name).symlink_to(Path(os.environ["KALDI_ROOT"], "egs/wsj/s5", name))
    for source, name in (("conf", "conf"), ("data/lang", "data/lang"), (model, "exp/sat")):
        if not Path(name).exists():
            Path(name).parent.mkdir(exist_ok=True)
            shell(f"cp -RL {shlex.quote(str(recipe / source))} {name}; chmod -R u+w {name}")


def prepare_recipe(corpus: Path, recipe: Path) -> None:
    link_recipe(recipe, "exp/sat")
    if not Path("data/lexicon.txt").exists():
        prepare = Path(__file__).resolve().parent.parent / "speechocean762/prepare.sh"
        shell(shlex.join([str(prepare), str(corpus), "data"]))


def prepare_data(half: str, speakers: list[str] | None, most: int | None) -> str:
    """A data directory with cepstra for the first `most` of the speakers of a half."""
    if speakers is None:
        speakers = sorted(set(Path(f"data/{half}/utt2spk").read_text().split()[1::2]))
    chosen = speakers[:most]
    data = f"data/{half}_{len(chosen)}_to_{chosen[-1]}"
    if not Path(data, "cmvn.scp").exists():
        Path("speakers.txt").write_text("\n".join(chosen) + "\n")
        shell(f"utils/utt2spk_to_spk2utt.pl data/{half}/utt2spk > data/{half}/spk2utt")
        shell(f"utils/subset_data_dir.sh --spk-list speakers.txt data/{half} {data}")
        shell(f"utils/fix_data_dir.sh {data}; steps/make_mfcc.sh --nj 1 {data}")
        shell(f"steps/compute_cmvn_stats.sh {data}")
    return data


def prepare_alignments(data: str, nj: int) -> str:
    """What SAT starts from: speaker-independent alignments, without transforms."""
    folder = f"exp/si_{Path(data).name}_{nj}"
    if not Path(folder, "done").exists():
        shell("mkdir -p exp/si; cp exp/sat/{tree,final.mat,final.occs,*_opts,phones.txt} exp/si")
        shell("cp exp/sat/final.alimdl exp/si/final.mdl")
        shell(f"steps/align_si.sh --nj {nj} {data} data/lang exp/si {folder}; touch {folder}/done")
    return folder


def output_of(script: str, variant: str) -> str:
    return f"exp/sat/{script}_{variant}"  # decode_fmllr.sh looks for its model one level up


def timed(command: str, log: str, core: int) -> Seconds:
    before, start = resource.getrusage(resource.RUSAGE_CHILDREN), time.perf_counter()
    shell(f"taskset -c {core} {command}", log)
    wall, after = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN)
    return Seconds(wall, after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime)


def frame_labels(folder: str, convert: str) -> dict[str, np.ndarray]:
    shell(f"gunzip -c {folder}/ali.*.gz | {convert} {folder}/final.mdl ark:- ark:labels.ark")
    return dict(qfmllr.read_table("ark:labels.ark", "int-vector"))


def agreement(ours: str, kaldis: str, convert: str) -> float:
    """The percentage of frames with Kaldi's label. An utterance that only one aligned has none."""
    got, want = frame_labels(ours, convert), frame_labels(kaldis, convert)
    same = sum(int((got[key] == want[key]).sum()) for key in got.keys() & want.keys())
    return 100 * same / sum(map(len, (got | want).values()))


def final_likelihood(folder: str) -> float:
    """The last figure of the summary that train_sat.sh makes from the programs' logs."""
    return float(Path(folder, "log/summary.log").read_text().split()[-1])


def word_error_rate(folder: str, data: str, lm_weight: int = LM_WEIGHT) -> float:
    report = shell(
        f"gunzip -c {folder}/lat.*.gz | lattice-best-path --acoustic-scale={1 / lm_weight} ark:- "
        f"ark,t:- | utils/int2sym.pl -f 2- exp/sat/graph/words.txt | "
        f"compute-wer --text --mode=all ark:{data}/text ark:-"
    )
    return float(re.findall(r"%WER (\S+)", report)[0])


def result(script: str, variant: str, data: str) -> Result:
    ours, kaldis = output_of(script, variant), output_of(script, "kaldi")
    if script == "align":
        percent = agreement(ours, kaldis, "ali-to-pdf")
        return Result(f"Kaldi's pdf on {percent:.2f}% of frames", percent >= LEAST_AGREEMENT)
    if script == "train":  # rounding changes the tree, and the splits of Gaussians, so pdfs differ
        got, want = final_likelihood(ours), final_likelihood(kaldis)
        percent = agreement(ours, kaldis, "ali-to-phones --per-frame")
        text = f"log-likelihood {got:.3f}; Kaldi's phone on {percent:.1f}%"
        return Result(text, abs(got - want) <= MOST_LIKELIHOOD_CHANGE)
    got, want = word_error_rate(ours, data), word_error_rate(kaldis, data)
    return Result(f"WER {got:.2f}", abs(got - want) <= MOST_WER_CHANGE)


def command_of(script: str, options: argparse.Namespace) -> tuple[str, str]:
    """The script's command line, less its output folder, and the data that it is given."""
    step, jobs = f"steps/{SCRIPTS[script]}", f"--nj {options.nj}"
    if script == "align":
        data = prepare_data("test", None, options.speakers)
        return f"{step} {jobs} {data} data/lang exp/sat", data
    if script == "train":
        data = prepare_data("train", None, options.speakers)
        alignments = prepare_alignments(data, options.nj)
        return f"{step} {LEAVES} {GAUSSIANS} {data} data/lang {alignments}", data
    listed = options.recipe / "expected/speakers.txt"
    speakers = listed.read_text().split() if listed.exists() else None
    data = prepare_data("test", speakers, options.decode_speakers)
    return f"{step} {jobs} --skip-scoring true exp/sat/graph {data}", data


def measure(script: str, options: argparse.Namespace) -> tuple[list[list[str]], bool]:
    """The script's rows of the table, and whether its results agree with Kaldi's."""
    use_programs("kaldi")
    command, data = command_of(script, options)
    runs: dict[str, list[Seconds]] = {name: [] for name in ["kaldi", *options.variants]}
    for _ in range(options.rounds):
        for variant, times in runs.items():
            use_programs(variant)
            shell(":")  # the first use of kaldi-path writes its folder
            folder = output_of(script, variant)
            for stale in (folder, f"{folder}.si"):
                shutil.rmtree(stale, ignore_errors=True)
            times.append(timed(f"{command} {folder}", f"{script}_{variant}", options.core))
            wall, cpu = times[-1]
            print(f"{script}, {variant}: {wall:.1f} s, {cpu:.1f} s of CPU", file=sys.stderr)
    use_programs("kaldi")
    rows, all_agree = [], True
    for variant, times in runs.items():
        text, agrees = result(script, variant, data)
        if variant != "quick":  # whose transforms are not meant to be Kaldi's
            all_agree &= agrees
            text += "" if agrees else " (too far from Kaldi's)"
        flags = VARIANTS[variant]
        programs = "Kaldi's" if flags is None else f"`{f'kaldi-path {flags}'.strip()}`"
        speed_up = median(k.wall / t.wall for k, t in zip(runs["kaldi"], times, strict=True))
        wall, cpu = (median(column) for column in zip(*times, strict=True))
        figures = [f"{wall:.1f}", f"{cpu:.1f}", f"{speed_up:.2f}x"]
        rows.append([f"`{SCRIPTS[script]}`", programs, *figures, text])
    return rows, all_agree


def arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("--corpus", type=Path, required=True, help="speechocean762")
    add("--recipe", type=Path, required=True)
    add("--dir", type=Path, default=Path("exp/speed_scripts"), help="for all output [%(default)s]")
    add("--scripts", nargs="+", choices=SCRIPTS, default=list(SCRIPTS), help="[all three]")
    ours = list(VARIANTS)[1:]
    add("--variants", nargs="+", choices=ours, default=ours, help="beside Kaldi's [all three]")
    add("--speakers", type=int, metavar="N", help="to align and to train on [all]")
    add("--decode-speakers", type=int, metavar="N", help="[all that are listed]")
    add("--nj", type=int, default=1, metavar="N", help="jobs, which share the core [1]")
    add("--rounds", type=int, default=1, metavar="N", help="of the variants in turn [1]")
    add("--core", type=int, default=max(os.sched_getaffinity(0)), metavar="N", help="[the last]")
    options = parser.parse_args()
    for name in ("speakers", "decode_speakers", "nj", "rounds"):
        if (value := getattr(options, name)) is not None and value < 1:
            parser.error(f"--{name.replace('_', '-')} must be at least 1")
    if not Path(os.environ.get("KALDI_ROOT", ""), "egs/wsj/s5/steps").is_dir():
        parser.error("set KALDI_ROOT to a built Kaldi")
    if not re.fullmatch(r"[\w./+-]+", str(options.dir.resolve())):
        parser.error(
            f"Kaldi's steps cannot work in '{options.dir.resolve()}'; give a plainer --dir"
        )
    options.corpus, options.recipe = options.corpus.resolve(), options.recipe.resolve()
    return options


def main() -> None:
    options = arguments()
    os.environ["KALDI_ROOT"] = os.path.abspath(os.environ["KALDI_ROOT"])
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # an install by pip has its byte code
    (options.dir / "log").mkdir(parents=True, exist_ok=True)
    os.chdir(options.dir)
    use_programs("kaldi")
    prepare_recipe(options.corpus, options.recipe)
    measured = [measure(script, options) for script in options.scripts]
    rows = [row for own, _ in measured for row in own]
    header = ["Script", "Programs", "Seconds", "CPU seconds", "Speed-up", "Result"]
    report = f"One core of {processor()}\n\n{table(header, rows)}"
    Path("results.md").write_text(report)
    print(report, end="")
    sys.exit(0 if all(agrees for _, agrees in measured) else 1)


if __name__ == "__main__":
    main()
