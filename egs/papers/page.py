"""A section of RESULTS.md in the making: text, tables and plots."""

import textwrap
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from evidence import Run

COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9")
WER = "word error rate, %"
Row = tuple[str, str, str, str]  # label, the paper's figure, our system, the one to compare it with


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

    def heading(self, text: str) -> None:
        self.blocks.append(f"### {text}")

    def table(self, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
        self.blocks.append(table(header, rows))

    def cells(self, system: str, other: str) -> list[object]:
        """A system's word error rate, its errors, and its difference from another, if named."""
        gap = self.run.difference(system, other) if other not in ("", system) else ""
        return [f"{self.run.wer(system):.2f}", self.run.count(system), gap]

    def compare(self, published: str, against: str, rows: Iterable[Row]) -> None:
        self.table(
            ["System", f"Paper: {published}", "WER", "Errors", f"Difference from {against}"],
            ([label, figure, *self.cells(*systems)] for label, figure, *systems in rows),
        )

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
