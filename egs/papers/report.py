#!/usr/bin/env python3
"""Writes DIR/RESULTS.md, DIR/plots and DIR/results.tsv from the papers' scripts' output in DIR."""

import argparse
import sys
from collections import Counter
from pathlib import Path

from evidence import FEWEST_SPEAKERS, RESAMPLES, VERDICTS, BadResults, Claim, Run, rows_of
from page import Section, paragraph, table
from sections import PAPERS

GAINS = """A figure is the share of the word errors, in percent, that the first system in a claim
removes from the second's. "Keeps" is the share of the second's gain that the first has too. Ours
has its 95% interval. Where a paper has several test sets, each has a figure."""
INTERVALS = f"""Intervals come from {RESAMPLES:,} resamplings of the test speakers. The paper's size
is excluded if the whole interval lies below its smallest figure."""
RULES = (
    ("held", "above zero, and does not exclude the paper's size"),
    ("weaker", "above zero, but excludes the paper's size"),
    ("not found", "holds zero, and excludes the paper's size"),
    ("reversed", "below zero"),
    ("open", f"holds both zero and the paper's size, or has under {FEWEST_SPEAKERS} speakers"),
)
EQUALITY = """A share that is kept must also lie above a half to hold. The other claims of equality
hold if the second system reliably beats no adaptation, and the difference surely stays within half
of that gain. Any reliable loss reverses "as good as", and with any reliable difference "equally
well" is not found."""
LIMITS = (
    """The papers used other corpora and far larger recognisers. Compare the order of their rows
    with ours, not the word error rates (WER).""",
    """The intervals are not widened for the number of comparisons, and run narrow when speakers are
    few. They cover the choice of test speakers, not that of the training data.""",
)
Claims = list[tuple[Run, Claim]]


def title_of(run: Run) -> str:
    title = PAPERS[run.paper][0]
    return f"{title}: {run.condition}" if run.condition else title


def script_of(run: Run) -> str:
    return f"`{run.paper}.sh{f' --condition {run.condition}' if run.condition else ''}`"


def claims_table(claims: Claims) -> list[str]:
    """With the count of each verdict. Each run's title links to its section."""
    rows, previous = [], None
    for run, claim in claims:
        title = title_of(run)
        label = f"[{title}](#{title.lower().replace(':', '').replace(' ', '-')})"
        if about := run.notes["about"]:
            label += ", on " + about.replace("|", "\\|")
        rows.append(
            [label * (run is not previous), claim.text, claim.theirs, claim.ours, claim.verdict]
        )
        previous = run
    counts = Counter(claim.verdict for _, claim in claims)
    tally = ", ".join(f"{counts[verdict]} {verdict}" for verdict in VERDICTS)
    header = ["Paper", "Claim", "Theirs", "Ours", "Verdict"]
    return [table(header, rows, text_columns=2), f"These {len(claims)} claims: {tally}."]


def times_table(files: dict[str, Path]) -> str:
    """Each file has a line of elapsed and CPU seconds for each sitting of a run."""
    minutes = {
        name: [sum(float(row[n]) for row in rows_of(path)) / 60 for n in (0, 1)]
        for name, path in files.items()
    }
    minutes["all"] = [sum(column) for column in zip(*minutes.values(), strict=True)]
    rows = [[name, f"{elapsed:.1f}", f"{cpu:.1f}"] for name, (elapsed, cpu) in minutes.items()]
    return table(["Part", "Elapsed minutes", "CPU minutes"], rows)


def partial_scoring(runs: dict[str, Run]) -> list[str]:
    scripts: dict[str, list[str]] = {}
    for run in runs.values():
        if (step := run.notes["score_every"]) != "1" and run.paper != "cdf":
            scripts.setdefault(step, []).append(script_of(run))
    return [
        f"""To save time, only one in {step} of each speaker's test sentences is scored by
        {", ".join(names)}. They adapt on as much speech as they would otherwise."""
        for step, names in scripts.items()
    ]


def markdown(runs: dict[str, Run], options: argparse.Namespace) -> str:
    main_claims: Claims = []
    further: Claims = []
    body = []
    for run in runs.values():
        _, authors, fill = PAPERS[run.paper]
        section = Section(run, options.dir / "plots")
        for claim in fill(section):
            (main_claims if claim.is_main and not run.condition else further).append((run, claim))
        about = f"""{authors}. {script_of(run)}: {len(run.words)} speakers,
            {run.words.sum():,.0f} words, `{run.notes["search"]}`."""
        body += [f"## {title_of(run)}", paragraph(about), *section.blocks]
    commands = options.command or "".join(
        (run.folder / "command.txt").read_text() for run in runs.values()
    )
    times = {"the recipe, up to the papers": options.times} if options.times else {}
    times |= {script_of(run): run.folder / "times.txt" for run in runs.values()}
    limits = [*options.limit, *partial_scoring(runs), *LIMITS]
    blocks = [
        f"# {options.title}",
        *claims_table(main_claims),
        *map(paragraph, [GAINS, *options.task]),
        "Written by `egs/papers/report.py` from a run of:",
        f"```sh\n{commands.strip()}\n```",
        *(["## Further conditions", *claims_table(further)] if further else []),
        "## The rules",
        paragraph(INTERVALS),
        table(["Verdict", "The interval"], RULES, text_columns=2),
        paragraph(EQUALITY),
        "## Limits",
        "\n".join(paragraph(limit, "- ") for limit in limits),
        *body,
        "## Run time",
        times_table(times),
    ]
    return "\n\n".join(blocks) + "\n"


def results(runs: dict[str, Run]) -> str:
    return "paper\tsystem\terrors\twords\twer\n" + "".join(
        f"{paper}\t{name}\t{run.count(name)}\t{run.words.sum():.0f}\t{run.wer(name):.2f}\n"
        for paper, run in runs.items()
        for name in run.errors
    )


def finished_runs(folder: Path) -> list[Path]:
    """Each paper's main run, and then the other conditions."""
    runs = [folder / paper for paper in PAPERS]
    runs += [run for paper in PAPERS for run in sorted(folder.glob(f"{paper}-*"))]
    return [run for run in runs if (run / "systems.txt").exists()]


def main(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("dir", type=Path, metavar="DIR")
    parser.add_argument("--title", default="The papers' experiments")
    parser.add_argument("--command", help="what was run, if not the papers' scripts themselves")
    parser.add_argument("--times", type=Path, help="a recipe's times.txt")
    parser.add_argument("--task", action="append", default=[], help="a paragraph on the test bed")
    parser.add_argument("--limit", action="append", default=[], help="a sentence for the limits")
    options = parser.parse_args(arguments)
    try:
        finished = finished_runs(options.dir)
        if not finished:
            raise BadResults(f"no paper's script has finished in '{options.dir}'")
        runs = {folder.name: Run(folder) for folder in finished}
        texts = {"RESULTS.md": markdown(runs, options), "results.tsv": results(runs)}
        for name, text in texts.items():
            (options.dir / name).write_text(text, "utf-8", errors="surrogateescape")
    except (BadResults, OSError) as error:
        sys.exit(f"ERROR (report.py) {error}")


if __name__ == "__main__":
    main(sys.argv[1:])
