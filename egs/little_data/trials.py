"""Decoding a test set before and after unsupervised adaptation by one of the programs."""

import subprocess
import sys
from pathlib import Path
from typing import Any

import kaldialign
import numpy as np
from numpy.typing import NDArray

import qfmllr

SEARCH = ("--acoustic-scale=0.0833", "--beam=10", "--max-active=1000")
SILENCE_WEIGHT = "0.01"

Array = NDArray[Any]
Words = dict[str, list[str]]  # by utterance


def lists_in(path: Path) -> dict[str, list[str]]:
    return {key: rest for key, *rest in map(str.split, path.read_text().strip().splitlines())}


def write_lists(path: Path, lists: dict[str, list[str]]) -> None:
    qfmllr.write_table(path, lists, "tokens")


def run(command: list[str], log: Path) -> None:
    with open(log, "w") as file:
        if subprocess.run(command, stderr=file).returncode:
            sys.exit(f"ERROR {' '.join(command)} failed; read {log}")


class Trials:
    """One first pass, which every method then adapts from. All files are kept in `folder`."""

    def __init__(
        self,
        model: Path,
        graph: Path,
        silence_phones: str,
        data: Path,
        speakers: dict[str, list[str]],
        means_by_utterance: bool,
        folder: Path,
    ):
        self.model, self.speakers, self.folder = model, speakers, folder
        self._graph, self._silence_phones = graph, silence_phones
        self._scratch = f"ark:{folder}/scratch.ark"  # the next program's input
        self._references = lists_in(data / "text")
        shift = data / "frame_shift"
        self._frame_shift = float(shift.read_text()) if shift.exists() else 0.01
        folder.mkdir(exist_ok=True)
        if not (folder / "unadapted.txt").exists():
            self._first_pass(data, means_by_utterance)
        self.feats = dict(qfmllr.read_table(folder / "feats.ark"))
        self.unadapted = lists_in(folder / "unadapted.txt")

    def groups(self, size: int | None) -> dict[str, list[str]]:
        """The utterances that share a transform: so many of a speaker's in a row, or all."""
        groups: dict[str, list[str]] = {}
        for keys in self.speakers.values():
            step = size or len(keys)
            groups |= {keys[at]: keys[at : at + step] for at in range(0, len(keys), step)}
        return groups

    def _decode(self, model: str, feats: str, text: Path, *options: str) -> None:
        """`text` gets the words, and exists only when it is complete. Alignments go beside it."""
        part, log = text.with_suffix(".part"), text.with_suffix(".decode.log")
        files = f"{self.model}/{model}", str(self._graph), feats, str(part)
        ali = f"ark:{text.with_suffix('.ali')}"
        run(["qfmllr", "decode", "--strict", *SEARCH, *options, *files, ali], log)
        part.rename(text)

    def _first_pass(self, data: Path, means_by_utterance: bool) -> None:
        cepstra, static = dict(qfmllr.read_table(data / "feats.scp")), self._scratch
        qfmllr.write_table(static, {key: cepstra[key] for key in self.groups(1)})
        means = [] if means_by_utterance else [f"--utt2spk=ark:{data}/utt2spk"]
        feats = f"ark:{self.folder}/feats.ark"
        command = ["qfmllr", "model-feats", *means, str(self.model), static, feats]
        run(command, self.folder / "feats.log")
        self._decode("final.alimdl", feats, self.folder / "unadapted.txt")

    def _tables(self, for_kaldi: bool) -> list[str]:
        """FEATS and POST. Kaldi gets the Gaussian posteriors that these options give ours."""
        model, silence = f"{self.model}/final.alimdl", self._silence_phones
        feats, post, gpost = (f"ark:{self.folder}/{n}.ark" for n in ("feats", "post", "gpost"))
        ali, log = f"ark:{self.folder}/unadapted.ali", self.folder / "gpost.log"
        if not for_kaldi:
            weights = f"--silence-phones={silence}", f"--silence-weight={SILENCE_WEIGHT}"
            return [f"--align-model={model}", "--post-type=ali", *weights, feats, ali]
        if not (self.folder / "gpost.ark").exists():
            unweighted = f"ark:ali-to-post '{ali}' ark:- |"
            run(["weight-silence-post", SILENCE_WEIGHT, silence, model, unweighted, post], log)
            run(["gmm-post-to-gpost", model, feats, post, gpost], log)
        return [feats, gpost]

    def adapted(self, name: str, program: list[str], size: int | None) -> Words:
        """The words after adaptation to each group of utterances. `program` ends in its MODEL.

        A group that gets no transform keeps the words of the first pass.
        """
        stem = self.folder / f"{name}-{size or 'all'}"
        if not (text := stem.with_suffix(".txt")).exists():
            groups, trans = self.groups(size), stem.with_suffix(".ark")
            write_lists(stem.with_suffix(".groups"), groups)
            for_kaldi = program[0] != "qfmllr"
            command = [*program, *self._tables(for_kaldi), f"ark:{trans}"]
            command.insert(1 if for_kaldi else 2, f"--spk2utt=ark:{stem}.groups")
            run(command, stem.with_suffix(".log"))
            group_of = {
                key: [group]
                for group, transform in qfmllr.read_table(trans)
                if not np.array_equal(transform, np.eye(*transform.shape))
                for key in groups[group]
            }
            if not group_of:
                return self.unadapted
            write_lists(stem.with_suffix(".utt2group"), group_of)
            qfmllr.write_table(self._scratch, {key: self.feats[key] for key in group_of})
            options = f"--transform=ark:{trans}", f"--utt2spk=ark:{stem}.utt2group"
            self._decode("final.mdl", self._scratch, text, *options)
        return self.unadapted | lists_in(text)

    def errors(self, words: Words) -> Array:
        """Each speaker's word errors."""
        count = {k: kaldialign.edit_distance(self._references[k], words[k])["total"] for k in words}
        return np.array([sum(count[key] for key in keys) for keys in self.speakers.values()])

    def lengths(self) -> Array:
        """The words in each speaker's references."""
        groups = self.speakers.values()
        return np.array([sum(len(self._references[key]) for key in keys) for keys in groups])

    def seconds(self, size: int | None) -> float:
        """The average length of a group."""
        frames = sum(map(len, self.feats.values()))
        return frames * self._frame_shift / len(self.groups(size))
