"""A section of RESULTS.md in the making: text, tables and plots."""

import textwrap
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from evidence import Run

COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9")
WER = "word error rate, %"


def paragraph(text: str, bullet: str = "") -> str:
    return textwrap.fill(
        " ".join(text.split()),
        100,
        initial_indent=bullet,
        subsequent_indent=" " * len(bullet),
        break_long_words=False,
        break_on_hyphens=False,
    )


def table(header: Sequence[str], rows: Iterable[Sequence[object]], text_columns: int = 1) -> str:
    """The columns after the first `text_columns` hold figures, and are set to the right."""
    lines = [header, ["---"] * text_columns + ["---:"] * (len(header) - text_columns), *rows]
    return "\n".join(f"| {' | '.join(map(format, line))} |" for line in lines)


class Section:
    def __init__(self, run: Run, plots: Path):
        self.run, self.plots = run, plots
        self.blocks: list[str] = []

    def text(self, text: str) -> None:
        self.blocks.append(paragraph(text))

    @property
    def block_form(self) -> str:
        return "block-diagonal" if self.run.notes["blocks"] != "1" else "full"

    def table(self, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
        self.blocks.append(table(header, rows))

    def systems(self, labels: Mapping[str, str], printed: Mapping[str, object], other: str) -> None:
        """A row for each system that has run, with the paper's figure and its gain on `other`."""
        run = self.run
        rows = (
            [
                label,
                f"`{name}`",
                printed.get(name, ""),
                f"{run.wer(name):.2f}",
                run.count(name),
                "" if name == other else f"{run.gain(name, other):+.1f}",
            ]
            for name, label in labels.items()
            if name in run.errors
        )
        header = ["System", "Folder", "Paper", "WER", "Errors", f"Gain on `{other}`"]
        self.blocks.append(table(header, rows, text_columns=2))

    def image(self, name: str, caption: str) -> Path:
        """Links a plot, and gives the file that it must be written to."""
        path = self.plots / f"{self.run.folder.name}-{name}.png"
        self.plots.mkdir(exist_ok=True)
        self.blocks.append(f"![{caption}]({self.plots.name}/{path.name})")
        return path

    @contextmanager
    def plot(self, name: str, title: str, x: str, y: str) -> Iterator[Any]:
        from matplotlib.figure import Figure

        figure = Figure(figsize=(8, 3.8), layout="constrained")
        axes = figure.subplots()
        axes.set_prop_cycle(color=COLOURS)
        axes.set(title=title, xlabel=x, ylabel=y)
        axes.grid(alpha=0.3)
        yield axes
        if axes.get_legend_handles_labels()[0]:
            axes.legend(loc="upper left", bbox_to_anchor=(1, 1), fontsize="small", frameon=False)
        figure.savefig(self.image(name, title), dpi=90, metadata={"Software": None})
