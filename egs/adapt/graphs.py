#!/usr/bin/env python3
"""Measures the graphs of `qfmllr make-graph`.

kaldi  word errors and sizes beside those of Kaldi's mkgraph.sh, from the same ARPA file
speed  the whole command for 2,500 sentences

MODEL is exp/NAME in a Kaldi recipe that has data/lang. The part `kaldi` needs KALDI_ROOT.
The prompts are all the sentences of speechocean762's sets in DATA.
"""

import argparse
import json
import os
import shutil
import sys
import zipfile
from collections import Counter
from math import log10
from pathlib import Path

from common import FIXED_SCALE, absolute, arguments, decode, program, read_table, report

sys.path.insert(0, str(Path(__file__).parents[1] / "mfa"))
from kaldi_as_mfa import run

PARTS = ("kaldi", "speed")
PROMPTS = ("children-all", "children-test", "adults-few", "learners-dev", "learners-test")
DISCOUNT = 0.75


def sentences_of(data: Path, *sets: str) -> list[str]:
    return sorted({text for name in sets for text in read_table(data / name / "text").values()})


def write_arpa(path: Path, sentences: list[str]) -> Path:
    """A Kneser-Ney trigram of half of the sentences, so that the search must also back off."""
    counts = {order: Counter[tuple[str, ...]]() for order in (1, 2, 3)}
    for words in (("<s>", *text.split(), "</s>") for text in sentences[::2]):
        counts[2][words[:2]] += 1
        counts[3].update(words[at : at + 3] for at in range(len(words) - 2))
    for order in (2, 1):
        counts[order].update(ngram[1:] for ngram in counts[order + 1])
    known = {(word,) for word in [*" ".join(sentences).split(), "</s>"]}
    total = counts[1].total() + 0.5 * len(known)
    chance: dict[tuple[str, ...], float] = {n: (counts[1][n] + 0.5) / total for n in known}
    backoff: dict[tuple[str, ...], float] = {}
    for own in counts[2], counts[3]:
        totals, followers = Counter(n[:-1] for n in own.elements()), Counter(n[:-1] for n in own)
        backoff |= {before: DISCOUNT * followers[before] / totals[before] for before in totals}
        for n, count in own.items():
            chance[n] = (count - DISCOUNT) / totals[n[:-1]] + backoff[n[:-1]] * chance[n[1:]]
    chance["<s>",] = 1e-99
    head, body = "\\data\\\n", ""
    for order in counts:
        ngrams = sorted(n for n in chance if len(n) == order)
        head += f"ngram {order}={len(ngrams)}\n"
        body += f"\n\\{order}-grams:\n"
        for n in ngrams:
            weight = f"\t{log10(backoff[n]):.6f}" if n in backoff else ""
            body += f"{log10(chance[n]):.6f}\t{' '.join(n)}{weight}\n"
    path.write_text(f"{head}{body}\n\\end\\\n")
    return path


def our_graph(model: Path, lm: Path, graph: Path, *options: str) -> float:
    return program("make-graph", *options, model, lm, graph)[0]


def mfa_as_kaldi(model: Path, dictionary: Path, folder: Path) -> None:
    """Write model/ and lang/. Kaldi's scripts make the lexicon's graph, with MFA's numbers."""
    with zipfile.ZipFile(model) as archive:
        files = {Path(name).name: archive.read(name) for name in archive.namelist()}
    (folder / "model").mkdir()
    (folder / "lang/phones").mkdir(parents=True)
    for name in ("final.mdl", "tree"):
        (folder / "model" / name).write_bytes(files[name])
    meta = json.loads(files["meta.json"])
    (folder / "silprob.txt").write_text(
        f"<s> {meta['initial_silence_probability']}\noverall {meta['silence_probability']}\n"
        f"</s>_s {min(meta['final_silence_correction'], 1)}\n"
        f"</s>_n {min(meta['final_non_silence_correction'], 1)}\n"
    )
    rows = [line.split() for line in dictionary.read_text().splitlines()]
    plain = ["1", str(meta["silence_probability"]), "1", "1"]
    rows = [row if row[1][0].isdigit() else [row[0], *plain, *row[1:]] for row in rows]
    rows = [[field if field != "0.0" else "0.01" for field in row] for row in rows]
    (folder / "lexicon").write_text("".join(" ".join(row) + "\n" for row in rows))
    phones = [line.split()[0] for line in files["phones.txt"].decode().splitlines()]
    phones = [phone for phone in phones if phone[0] != "#"] + [f"#{n}" for n in range(50)]
    words = ["<eps>", *sorted({row[0] for row in rows}), "#0", "<s>", "</s>"]
    for name, symbols in (("phones", phones), ("words", words)):
        table = "".join(f"{symbol} {n}\n" for n, symbol in enumerate(symbols))
        (folder / f"lang/{name}.txt").write_text(table)
    run(
        "grep '^#' lang/phones.txt | cut -d' ' -f2 > lang/phones/disambig.int",
        f"echo {phones.index('sil')}:{phones.index('spn')} > lang/phones/silence.csl",
        "utils/add_lex_disambig.pl --pron-probs --sil-probs lexicon marked >&2",
        "utils/lang/make_lexicon_fst_silprob.py --sil-phone=sil --sil-disambig=#49 marked "
        "silprob.txt | fstcompile --isymbols=lang/phones.txt --osymbols=lang/words.txt | "
        f"fstaddselfloops 'echo {phones.index('#0')} |' 'echo {words.index('#0')} |' | "
        "fstarcsort --sort_type=olabel > lang/L_disambig.fst",
        "cp lang/L_disambig.fst lang/L.fst",  # mkgraph.sh only checks that it is there
    )


def kaldi_graph(options: argparse.Namespace, model: Path, arpa: Path, folder: Path) -> float:
    """Write FOLDER/graph. The result is the CPU time of arpa2fst and mkgraph.sh."""
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    (folder / "utils").symlink_to(Path(os.environ["KALDI_ROOT"], "egs/wsj/s5/utils"))
    os.chdir(folder)
    if model == options.mfa:
        mfa_as_kaldi(model, options.dictionary, folder)
    else:
        (folder / "model").symlink_to(model)
        (folder / "recipe").symlink_to(model.parents[1])
        run("cp -RL recipe/data/lang lang", "chmod -R u+w lang")
    shutil.copyfile(arpa, "arpa")
    before = sum(os.times()[2:4])
    run(
        "arpa2fst --disambig-symbol=#0 --read-symbol-table=lang/words.txt arpa lang/G.fst",
        "PATH=$PWD/utils:$PATH utils/mkgraph.sh lang model graph >&2",
    )
    return sum(os.times()[2:4]) - before


def beside_kaldi(options: argparse.Namespace) -> None:
    half, rows = "dev" if options.dev else "test", []
    for model, sets, test, given in (
        (options.model, ["native-all"], f"native-{half}", []),
        (options.mfa, PROMPTS, f"children-{half}", [f"--lexicon={options.dictionary}"]),
    ):
        sentences = sentences_of(options.data, *sets)
        sentences = [text.lower() for text in sentences] if given else sentences
        arpa = write_arpa(options.dir / "arpa", sentences)
        graphs = {"make-graph": options.dir / "graph", "mkgraph.sh": options.dir / "kaldi/graph"}
        times = [
            our_graph(model, arpa, options.dir / "graph", *given),
            kaldi_graph(options, model, arpa, options.dir / "kaldi"),
        ]
        for (name, graph), seconds in zip(graphs.items(), times, strict=True):
            out = options.dir / "decoded"
            rate, cpu = decode(model, options.data / test, graph, out, FIXED_SCALE)
            size = (graph / "HCLG.fst").stat().st_size / 1e6
            figures = f"{rate:.2f} {seconds:.1f} {size:.0f} {cpu:.1f}".split()
            rows.append([f"{model.name}, {test}", name, *figures])
    header = ["Model and speech", "Graph", "WER", "CPU s to build", "MB", "CPU s to decode"]
    report(options.dir / "kaldi.md", header, rows)


def speed(options: argparse.Namespace) -> None:
    text, rows = options.dir / "sentences", []
    text.write_text("\n".join(sentences_of(options.data, *PROMPTS)[:2500]))
    for model, given in ((options.model, []), (options.mfa, [f"--lexicon={options.dictionary}"])):
        rows.append([model.name, f"{our_graph(model, text, options.dir / 'graph', *given):.1f}"])
    report(options.dir / "speed.md", ["Model", "CPU s for 2,500 sentences"], rows)


def main() -> None:
    parser = arguments(__doc__, PARTS)
    parser.add_argument("mfa", type=absolute, metavar="MFA", help="an MFA model of learners, a zip")
    parser.add_argument("dictionary", type=absolute, metavar="DICTIONARY", help="its dictionary")
    options = parser.parse_args()
    options.dir.mkdir(parents=True, exist_ok=True)
    for name, part in zip(PARTS, (beside_kaldi, speed), strict=True):
        if name in options.parts:
            part(options)


if __name__ == "__main__":
    main()
