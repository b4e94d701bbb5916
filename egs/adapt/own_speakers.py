#!/usr/bin/env python3
"""Word errors on children, for the jobs of a reading tutor.

  untranscribed  a model from children-few, alone and with the other children's speech without text
  remembering    `Adapter` on one clip at a time, without and with `new_speaker`

The second part has the model that the first made from children-few. With --dev, the other
children are those of children-rest, and the test speakers those of children-dev.
"""

import time
import warnings
from pathlib import Path

import soundfile
from common import adapt, arguments, decode, error_rate, read_data, read_table, report, write_data

import qfmllr


def untranscribed(model: Path, few: Path, others: Path, test: Path, folder: Path) -> None:
    graph, rows = model / "graph_prompts", []
    tables = read_data(others) | {"text": read_table(few / "text")}
    for name, data in (("few", few), ("mixed", write_data(folder / "mixed-data", tables))):
        options = [f"--graph={graph}"] if name == "mixed" else []
        adapt(model, data, folder / "out", f"--write-model={folder / name}", *options)
        rows.append([name, f"{decode(folder / name, test, graph, folder / 'out')[0]:.1f}"])
    report(folder / "untranscribed.md", ["Adapted to", "Word errors, %"], rows)


def remembering(model: Path, graph: Path, test: Path, folder: Path) -> None:
    adapter, tables, rows = qfmllr.Adapter(model, graph=graph), read_data(test), []
    for name in ("each clip alone", "new_speaker"):
        speakers = {speaker: adapter.new_speaker() for speaker in tables["utt2spk"].values()}
        heard, start = {}, time.process_time()
        for key, path in tables["wav.scp"].items():
            listener = speakers[tables["utt2spk"][key]] if name == "new_speaker" else adapter
            words = listener.adapt(*soundfile.read(path)).words
            heard[key] = " ".join(word for word, _, _ in words)
        milliseconds = 1000 * (time.process_time() - start) / len(tables["wav.scp"])
        rows.append([name, f"{error_rate(tables['text'], heard):.1f}", f"{milliseconds:.0f}"])
    report(folder / "remembering.md", ["Adapter", "Word errors, %", "CPU ms a clip"], rows)


def main() -> None:
    given = arguments(__doc__, ("untranscribed", "remembering")).parse_args()
    warnings.simplefilter("ignore")
    others, test = (
        ("children-rest", "children-dev") if given.dev else ("children-all", "children-test")
    )
    given.dir.mkdir(parents=True, exist_ok=True)
    if "untranscribed" in given.parts:
        few = given.data / "children-few"
        untranscribed(given.model, few, given.data / others, given.data / test, given.dir)
    if "remembering" in given.parts:
        remembering(given.dir / "few", given.model / "graph_prompts", given.data / test, given.dir)


if __name__ == "__main__":
    main()
