"""Decoding a test set before and after unsupervised adaptation by one of the programs."""

import subprocess
import sys
from pathlib import Path

import numpy as np

import qfmllr
from qfmllr.arrays import Array
from qfmllr.asr.search import Beam, Scores, Search
from qfmllr.asr.wer import word_errors
from qfmllr.io.files import read_lines
from qfmllr.model.gmm import Scorer
from qfmllr.model.methods.transforms import TransformedScorer
from qfmllr.workflow.system import open_system
from qfmllr.workflow.system.decoding_graph import read_decoding_graph

ACOUSTIC_SCALE, BEAM, SILENCE_WEIGHT = 0.0833, Beam(10.0, 1000), 0.01

Words = dict[str, list[str]]  # by utterance


def lists_in(path: Path) -> dict[str, list[str]]:
    return {key: rest for key, *rest in map(str.split, read_lines(str(path)))}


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
        silence_phones: list[int],
        data: Path,
        speakers: dict[str, list[str]],
        means_by_utterance: bool,
        folder: Path,
    ):
        self.model, self.speakers, self.folder = model, speakers, folder
        self._system = system = open_system(str(model))
        fst, self._words = read_decoding_graph(str(graph), system.transitions, system.phones)
        self._search = Search(fst, system.transitions, system.gmm.num_pdfs, ACOUSTIC_SCALE)
        self._references = lists_in(data / "text")
        is_silence = np.isin(system.transitions.phone_of, silence_phones)
        self._weights = np.where(is_silence, SILENCE_WEIGHT, 1)

        cepstra = dict(qfmllr.read_table(data / "feats.scp"))
        self.feats: dict[str, Array] = {}
        for keys in self.groups(1 if means_by_utterance else None).values():
            normalised = system.pipeline.apply_to_speaker([cepstra[key] for key in keys])
            self.feats.update(zip(keys, normalised, strict=True))
        folder.mkdir(exist_ok=True)
        if not (folder / "unadapted.txt").exists():
            self._first_pass()
        self.unadapted = lists_in(folder / "unadapted.txt")

    def groups(self, size: int | None) -> dict[str, list[str]]:
        """The utterances that share a transform: so many of a speaker's in a row, or all."""
        groups = {}
        for keys in self.speakers.values():
            step = size or len(keys)
            groups |= {keys[at]: keys[at : at + step] for at in range(0, len(keys), step)}
        return groups

    def _decode(self, scorer: Scorer, key: str) -> tuple[list[str], Array]:
        path = self._search.best_path(Scores.of(scorer, self.feats[key]), BEAM)
        if path is None:
            sys.exit(f"ERROR no path through the graph fits {key}")
        return [self._words[word] for word in path.words.tolist()], path.alignment

    def _first_pass(self) -> None:
        words, posteriors = {}, {}
        for key in self.feats:
            words[key], ids = self._decode(self._system.alignment_gmm, key)
            posteriors[key] = qfmllr.Posteriors.from_alignment(ids, self._weights[ids])
        qfmllr.write_table(self.folder / "feats.ark", self.feats)
        qfmllr.write_table(self.folder / "post.ark", posteriors, "posteriors")
        write_lists(self.folder / "unadapted.txt", words)

    def _tables(self, for_kaldi: bool) -> list[str]:
        """FEATS and POST. Kaldi gets the Gaussian posteriors that --align-model gives ours."""
        tables = [f"ark:{self.folder}/feats.ark", f"ark:{self.folder}/post.ark"]
        if not for_kaldi:
            return [f"--align-model={self.model}/final.alimdl", *tables]
        if not (gpost := self.folder / "gpost.ark").exists():
            command = ["gmm-post-to-gpost", f"{self.model}/final.alimdl", *tables, f"ark:{gpost}"]
            run(command, self.folder / "gpost.log")
        return [tables[0], f"ark:{gpost}"]

    def adapted(self, name: str, program: list[str], size: int | None) -> Words:
        """The words after adaptation to each group of utterances. `program` ends in its MODEL.

        A group that gets no transform keeps the words of the first pass.
        """
        stem = self.folder / f"{name}-{size or 'all'}"
        if not stem.with_suffix(".txt").exists():
            groups, trans = self.groups(size), stem.with_suffix(".ark")
            write_lists(stem.with_suffix(".groups"), groups)
            for_kaldi = program[0] != "qfmllr"
            command = [*program, *self._tables(for_kaldi), f"ark:{trans}"]
            command.insert(1 if for_kaldi else 2, f"--spk2utt=ark:{stem}.groups")
            run(command, stem.with_suffix(".log"))
            words = dict(self.unadapted)
            for group, transform in qfmllr.read_table(trans):
                if not np.array_equal(transform, np.eye(*transform.shape)):
                    scorer = TransformedScorer(self._system.gmm, transform)
                    words |= {key: self._decode(scorer, key)[0] for key in groups[group]}
            write_lists(stem.with_suffix(".txt"), words)
        return lists_in(stem.with_suffix(".txt"))

    def errors(self, words: Words) -> Array:
        """Each speaker's word errors."""
        return np.array(
            [
                sum(word_errors(self._references[key], words[key]).errors for key in keys)
                for keys in self.speakers.values()
            ]
        )

    def lengths(self) -> Array:
        """The words in each speaker's references."""
        groups = self.speakers.values()
        return np.array([sum(len(self._references[key]) for key in keys) for keys in groups])

    def seconds(self, size: int | None) -> float:
        """The average length of a group."""
        frames = sum(map(len, self.feats.values()))
        return frames * self._system.framing.shift / len(self.groups(size))
