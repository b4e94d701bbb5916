#!/usr/bin/env python3
"""Writes DIR/RESULTS.md, DIR/plots and DIR/results.tsv from the papers' scripts' output in DIR."""

import argparse
import sys
from collections import Counter
from pathlib import Path

from evidence import FAILED, FEWEST_SPEAKERS, HELD, OPEN, RESAMPLES, BadResults, Claim, Run, rows_of
from page import Section, paragraph, table
from sections import PAPERS

from qfmllr.errors import QfmllrError
from qfmllr.io.outputs import Output

GAINS = """A gain is the share of the word errors, in percent, that the first system in a claim
removes from the second's; ours has its 95% interval. Where a paper has several test sets, each has
a figure."""
READING = f"""WER is word error rate in percent. A difference is in points of WER, negative where
the row is better. Intervals come from {RESAMPLES:,} resamplings of the test speakers. "A beats B"
held if the interval of the gain lies above zero, and failed if it lies below. "A is as good as B"
failed if the interval shows a loss (for "equally well", any difference). Otherwise it held if B
reliably beats no adaptation and A surely keeps over half of that gain. Anything else is open, as is
every claim with fewer than {FEWEST_SPEAKERS} speakers."""
LIMITS = (
    """The papers used other corpora and far larger recognisers. Compare the order of their rows
    with ours, not the rates.""",
    """The intervals are not widened for the number of comparisons, and run narrow when speakers are
    few. They cover the choice of test speakers, not that of the training data.""",
)


def title_of(run: Run) -> str:
    title = PAPERS[run.paper][0]
    return f"{title}: {run.condition}" if run.condition else title


def script_of(run: Run) -> str:
    return f"`{run.paper}.sh{f' --condition {run.condition}' if run.condition else ''}`"


def claims_table(claims: dict[Run, list[Claim]]) -> str:
    """Each run's title links to its section."""
    rows = []
    for run, own in claims.items():
        title = title_of(run)
        label = f"[{title}](#{title.lower().replace(':', '').replace(' ', '-')})"
        if about := run.notes["about"]:
            label += ", on " + about.replace("|", "\\|")
        for claim in own:
            paper = label if claim is own[0] else ""
            rows.append([paper, claim.text, claim.theirs, f"{claim.ours:+.1f}", claim.verdict])
    return table(["Paper", "Claim", "Their gain", "Our gain", "Verdict"], rows, text_columns=2)


def verdict_counts(claims: dict[Run, list[Claim]]) -> str:
    counts = Counter(claim.verdict for own in claims.values() for claim in own)
    return f"""Of these {counts.total()} claims, {counts[HELD]} held, {counts[FAILED]} failed and
        {counts[OPEN]} stayed open."""


def other_conditions(claims: dict[Run, list[Claim]]) -> list[str]:
    if not claims:
        return []
    text = "The same rules, under further conditions. These do not count among the claims above."
    return ["## Other conditions", text, claims_table(claims)]


def example_rows(path: Path | None) -> list[str]:
    """From a recipe's results.tsv."""
    if path is None:
        return []
    text = """`run.sh` spells these rows out with the small programs, as examples to copy. They are
        scored on five sentences of up to 20 speakers, so they judge nothing."""
    header = ["Paper", "System", "Errors", "Words", "WER"]
    rows = table(header, rows_of(path)[1:], text_columns=2)
    return ["## With the small programs", paragraph(text), rows]


def times_table(files: dict[str, Path]) -> str:
    """Each file has a line of elapsed and CPU seconds for each sitting of a run."""
    minutes = {
        name: [sum(float(row[n]) for row in rows_of(path)) / 60 for n in (0, 1)]
        for name, path in files.items()
    }
    minutes["all"] = [sum(column) for column in zip(*minutes.values(), strict=True)]
    rows = [[name, f"{elapsed:.1f}", f"{cpu:.1f}"] for name, (elapsed, cpu) in minutes.items()]
    return table(["Part", "Elapsed minutes", "CPU minutes"], rows)


def open_task(runs: dict[str, Run]) -> list[str]:
    return [
        f"""With the recipe's open bigram, which has no test sentence, the speaker-independent model
        has {run.wer("open-task"):.2f}% word errors. On the closed task it has
        {run.wer("first-pass"):.2f}%."""
        for run in runs.values()
        if "open-task" in run.errors
    ]


def partial_scoring(runs: dict[str, Run]) -> list[str]:
    scripts: dict[str, list[str]] = {}
    for run in runs.values():
        if (step := run.notes.get("score_every", "1")) != "1":
            scripts.setdefault(step, []).append(script_of(run))
    return [
        f"""To save time, only one in {step} of each speaker's test sentences is scored by
        {", ".join(names)}. They adapt on as much speech as they would otherwise."""
        for step, names in scripts.items()
    ]


def markdown(runs: dict[str, Run], options: argparse.Namespace) -> str:
    main_claims, other_claims, body = {}, {}, []
    for run in runs.values():
        _, authors, fill = PAPERS[run.paper]
        section = Section(run, options.dir / "plots")
        (other_claims if run.condition else main_claims)[run] = fill(section)
        about = f"""{authors}. {script_of(run)}: {len(run.words)} speakers,
            {run.words.sum():,.0f} words, {run.notes["dim"]} dimensions, `{run.notes["search"]}`."""
        body += [f"## {title_of(run)}", paragraph(about), *section.blocks]
    commands = options.command or "\n".join(run.notes["command"] for run in runs.values())
    times = {"the recipe, up to the papers": options.times} if options.times else {}
    times |= {script_of(run): run.folder / "times.txt" for run in runs.values()}
    limits = [*options.limit, *partial_scoring(runs), *LIMITS]
    blocks = [
        f"# {options.title}",
        claims_table(main_claims),
        paragraph(f"{verdict_counts(main_claims)} {GAINS}"),
        *map(paragraph, [*options.task, *open_task(runs)]),
        "Written by `egs/papers/report.py` from a run of:",
        f"```sh\n{commands}\n```",
        *other_conditions(other_claims),
        *example_rows(options.examples),
        "## Reading the tables",
        paragraph(READING),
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
    parser.add_argument("--examples", type=Path, help="a recipe's results.tsv, to show")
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
            with Output(str(options.dir.absolute() / name)) as output:
                output.write(text.encode(errors="surrogateescape"))
    except (BadResults, QfmllrError, OSError) as error:
        sys.exit(f"ERROR (report.py) {error}")


if __name__ == "__main__":
    main(sys.argv[1:])
