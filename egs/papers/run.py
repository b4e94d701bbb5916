#!/usr/bin/env python3
"""Runs one paper's experiment: run.py PAPER [options] MODEL-DIR TRAIN TEST DIR."""

import argparse
import os
import re
import shlex
import sys
from importlib import import_module
from pathlib import Path
from types import ModuleType

PAPERS = ("qfmllr", "gales", "ivector", "cdf", "wpc")
BLAS_THREADS = ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")


def condition_name(text: str) -> str:
    if not re.fullmatch(r"[a-z0-9]+", text):
        raise argparse.ArgumentTypeError(f"takes small letters and digits, not '{text}'")
    return text


def new_parser(paper: str, module: ModuleType) -> argparse.ArgumentParser:
    from experiment import positive

    parser = argparse.ArgumentParser(
        prog=f"{paper}.sh",
        description=module.__doc__,
        formatter_class=argparse.ArgumentDefaultsHelpFormatter,
        allow_abbrev=False,
    )
    add = parser.add_argument
    add("model_dir", type=Path, metavar="MODEL-DIR", help="ours or Kaldi's")
    add("train", type=Path, metavar="TRAIN", help="the model's training data")
    add("test", type=Path, metavar="TEST", help="a data directory with feats.scp and text")
    add("dir", type=Path, metavar="DIR", help=f"the results go in DIR/{paper}")
    module.add_options(parser)
    text = f"one more condition, whose results go in DIR/{paper}-NAME, below the main claims"
    add("--condition", type=condition_name, metavar="NAME", help=text)
    add("--about", default="", metavar="TEXT", help="a few words on the corpus, for the report")
    add("--speakers", type=int, default=0, help="use only so many test speakers; 0 is all")
    text = "adapt on all the test sentences, but score only every Nth"
    add("--score-every", type=positive, default=1, metavar="N", help=text)
    add("--graph", type=Path, help="holds HCLG.fst and words.txt, if MODEL-DIR/graph does not")
    add("--silence-phones", default="", help="such as 1:2:3, if the model's files do not say")
    add("--report", choices=("true", "false"), default="true", help="then write DIR/RESULTS.md")
    add("--stage", type=int, default=0, help="above 0, keep the systems that have finished")
    add("--nj", type=positive, default=2, help="threads")
    return parser


def command_of(paper: str, module: ModuleType, options: argparse.Namespace) -> str:
    """The command for the report, with the options that shape the results and no paths."""
    own = argparse.ArgumentParser()
    module.add_options(own)
    words = [f"egs/papers/{paper}.sh"]
    shared = {"speakers": 0, "score_every": 1, "condition": None}
    for name, default in (vars(own.parse_args([])) | shared).items():
        if (value := getattr(options, name)) != default:
            text = ",".join(map(str, value)) if isinstance(value, list) else str(value)
            words += [f"--{name.replace('_', '-')}", "PATH" if isinstance(value, Path) else text]
    return shlex.join([*words, "MODEL-DIR", "TRAIN", "TEST", "DIR"])


def main(arguments: list[str]) -> None:
    if not arguments or arguments[0] not in PAPERS:
        sys.exit(f"{__doc__}\nPAPER is one of {', '.join(PAPERS)}.")
    os.environ.update(dict.fromkeys(BLAS_THREADS, "1"))  # before numpy loads; we have own threads
    import numpy as np
    from experiment import Experiment

    from qfmllr import QfmllrError, kernels

    kernels.keep_freed_memory()
    paper = arguments[0]
    module = import_module(f"experiments.{paper}")
    options = new_parser(paper, module).parse_args(arguments[1:])
    try:
        experiment = Experiment(paper, options, command_of(paper, module, options))
        try:
            with np.errstate(all="ignore"):  # as in the programs: estimators check their results
                experiment.finish(module.run(experiment))
        finally:
            experiment.record_time()
    except (QfmllrError, OSError) as error:
        sys.exit(f"ERROR ({paper}.sh) {error}")
    if options.report == "true":
        import report

        report.main([str(options.dir.absolute())])


if __name__ == "__main__":
    main(sys.argv[1:])
