#!/usr/bin/env python3
"""Writes DIR/RESULTS.md, DIR/plots and DIR/results.tsv from the papers' scripts' output in DIR."""

import argparse
import sys
from pathlib import Path

from evidence import FEWEST_SPEAKERS, RESAMPLES, BadResults, Claim, Run, conclusion, rows_of
from page import Section, paragraph, table
from sections import PAPERS

from qfmllr.errors import QfmllrError
from qfmllr.io.outputs import Output

READING = f"""WER is word error rate in percent. A difference is in points of WER, negative where
the row is better, with a 95% interval from {RESAMPLES:,} resamplings of the test speakers. "A beats
B" is supported if the interval of A - B lies below zero, and contradicted if it lies above. "A is
as good as B" is supported only if B reliably beats no adaptation and the interval stays within a
margin of half that gain; failing that, it is contradicted if the interval shows a loss (for
"equally well", any difference). Anything else is open, as is every claim with fewer than
{FEWEST_SPEAKERS} speakers."""
LIMITS = (
    """The papers used other corpora and far larger recognisers. Compare the order of their rows
    with ours, not the rates.""",
    """The intervals are not widened for the number of comparisons, and run narrow when speakers are
    few. They cover the choice of test speakers, not that of the training data.""",
)


def claims_table(claims: list[Claim]) -> str:
    rows = [
        [c.text, c.difference, "" if c.margin is None else f"{c.margin:.2f}", c.verdict]
        for c in claims
    ]
    return table(["Claim", "Difference", "Margin", "Verdict"], rows)


def times_table(files: dict[str, Path]) -> str:
    """Each file has a line of elapsed and CPU seconds for each sitting of a run."""
    minutes = {
        name: [sum(float(row[n]) for row in rows_of(path)) / 60 for n in (0, 1)]
        for name, path in files.items()
    }
    minutes["all"] = [sum(column) for column in zip(*minutes.values(), strict=True)]
    rows = [[name, f"{elapsed:.1f}", f"{cpu:.1f}"] for name, (elapsed, cpu) in minutes.items()]
    return table(["Part", "Elapsed minutes", "CPU minutes"], rows)


def markdown(runs: dict[str, Run], options: argparse.Namespace) -> str:
    summary, body = [], []
    for paper, run in runs.items():
        title, authors, fill = PAPERS[paper]
        section = Section(run, options.dir / "plots")
        claims = fill(section)
        summary.append(paragraph(f"{title} ({authors}). {conclusion(claims)}", "- "))
        size = f"{len(run.words)} speakers, {run.words.sum():,.0f} words"
        body += [f"## {title}", f"`{paper}.sh`: {size}, {run.notes['dim']} dimensions."]
        body += [claims_table(claims), *section.blocks]
    commands = options.command or "\n".join(run.notes["command"] for run in runs.values())
    times = {"training and the recipe's own systems": options.times} if options.times else {}
    times |= {f"`{paper}.sh`": run.folder / "times.txt" for paper, run in runs.items()}
    blocks = [
        f"# {options.title}",
        "Written by `egs/papers/report.py` from a run of:",
        f"```sh\n{commands}\n```",
        "\n".join(summary),
        "## Reading the tables",
        paragraph(READING),
        "## Limits",
        "\n".join(paragraph(limit, "- ") for limit in (*options.limit, *LIMITS)),
        *body,
        "## Run time",
        times_table(times),
        "CPU time leaves out any job that ran on another machine.",
    ]
    return "\n\n".join(blocks) + "\n"


def results(runs: dict[str, Run]) -> str:
    return "paper\tsystem\terrors\twords\twer\n" + "".join(
        f"{paper}\t{name}\t{run.count(name)}\t{run.words.sum():.0f}\t{run.wer(name):.2f}\n"
        for paper, run in runs.items()
        for name in run.errors
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("dir", type=Path, metavar="DIR")
    parser.add_argument("--title", default="The papers' experiments")
    parser.add_argument("--command", help="what was run, if not the papers' scripts themselves")
    parser.add_argument("--times", type=Path, help="a recipe's times.txt")
    parser.add_argument("--limit", action="append", default=[], help="a sentence for the limits")
    options = parser.parse_args()
    try:
        finished = [paper for paper in PAPERS if (options.dir / paper / "systems.txt").exists()]
        if not finished:
            raise BadResults(f"no paper's script has finished in '{options.dir}'")
        runs = {paper: Run(options.dir / paper) for paper in finished}
        texts = {"RESULTS.md": markdown(runs, options), "results.tsv": results(runs)}
        for name, text in texts.items():
            with Output(str(options.dir.absolute() / name)) as output:
                output.write(text.encode(errors="surrogateescape"))
    except (BadResults, QfmllrError, OSError) as error:
        sys.exit(f"ERROR (report.py) {error}")


if __name__ == "__main__":
    main()
