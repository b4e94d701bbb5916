"""One paper's run: its inputs, and the folder of results that evidence.py reads."""

import argparse
import shutil
import sys
import time
from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Any

from recogniser import Hypotheses, Hypothesis, Recogniser
from speech import SpeakerThreads, Speech, read_speech, select, utterances_of

from qfmllr import QfmllrError, read_table, write_table
from qfmllr.adapt.estimator import Estimate, Estimator, adapt
from qfmllr.adapt.speech import Batch, rebatched
from qfmllr.asr.wer import word_errors
from qfmllr.io.kaldi.datadir import write_lines
from qfmllr.model.gmm import Scorer

RECIPE_PRIOR_COUNT = 300.0  # as in corpus.sh
RECIPE_SILENCE_WEIGHT = 0.01  # as in egs/steps


def whole_numbers(text: str) -> list[int]:
    """The type of an option such as --ranks."""
    words = text.split(",")
    if not all(word.isdecimal() and int(word) > 0 for word in words):
        raise argparse.ArgumentTypeError(f"takes numbers such as 1,2,5, not '{text}'")
    return list(dict.fromkeys(map(int, words)))


def positive(text: str) -> int:
    if not (text.isdecimal() and int(text) > 0):
        raise argparse.ArgumentTypeError(f"takes a whole number from 1, not '{text}'")
    return int(text)


def estimate(estimator: Estimator[Any, Any], batches: Iterable[Batch]) -> Estimate[Any]:
    return adapt(estimator, rebatched(batches, estimator.large_batches))


def merged(by_speaker: dict[str, Hypotheses]) -> Hypotheses:
    return {key: value for own in by_speaker.values() for key, value in own.items()}


class Experiment:
    """Each system gets a folder, which is whole once it has errors.txt."""

    def __init__(self, paper: str, options: argparse.Namespace, command: str):
        self.paper, self.options = paper, options
        self.folder = options.dir / (f"{paper}-{options.condition}" if options.condition else paper)
        self._started = time.monotonic(), time.process_time()
        self.workers = SpeakerThreads(options.nj)
        self.recogniser = Recogniser(options.model_dir, options.graph, options.silence_phones)
        self.test_cepstra = read_speech(options.test, options.speakers)
        self._systems: list[str] = []
        self._warnings: list[str] = []  # of the system in hand
        self._notes: dict[str, object] = {}
        search = self.recogniser.limits
        self.note("command", command)
        self.note("about", " ".join(options.about.split()))
        self.note("dim", self.recogniser.gmm.dim)
        self.note("blocks", self.recogniser.num_blocks)
        self.note("search", f"--beam={search.beam:g} --max-active={search.max_active}")

        started_as = self.folder / "command.txt"
        if options.stage == 0:
            self._remove_results()
        elif started_as.exists() and (earlier := started_as.read_text().strip()) != command:
            raise QfmllrError(f"'{self.folder}' was started with other options: {earlier}")
        self.folder.mkdir(parents=True, exist_ok=True)
        write_lines(str(started_as), [command])
        (self.folder / "systems.txt").unlink(missing_ok=True)  # it marks a finished run

    def _remove_results(self) -> None:
        for errors in list(self.folder.glob("*/errors.txt")):
            shutil.rmtree(errors.parent)
        (self.folder / "times.txt").unlink(missing_ok=True)

    @cached_property
    def train_cepstra(self) -> Speech:
        return read_speech(self.options.train)

    @cached_property
    def train(self) -> Speech:
        return self.recogniser.features(self.train_cepstra)

    @cached_property
    def test(self) -> Speech:
        return self.recogniser.features(self.test_cepstra)

    def scored(self, speech: Speech) -> Speech:
        """The sentences on which systems are compared. Only a first pass needs the others."""
        self.note("score_every", self.options.score_every)
        return select(speech, slice(None, None, self.options.score_every))

    @cached_property
    def train_alignments(self) -> Hypotheses:
        return self.align(self.train, lambda speaker: self.recogniser.gmm)

    def say(self, message: str, level: str = "LOG") -> None:
        print(f"{level} ({self.paper}.sh) {message}", file=sys.stderr, flush=True)

    def note(self, name: str, value: object) -> None:
        """A fact about the run, for the report."""
        self._notes[name] = " ".join(map(str, value)) if isinstance(value, list) else value

    def measure(self, system: str, name: str, value: float) -> None:
        """A figure other than word errors, for the report."""
        (self.folder / system).mkdir(exist_ok=True)
        write_lines(str(self.folder / system / name), [f"{value:.9g}"])

    def align(self, speech: Speech, scorer_of: Callable[[str], Scorer]) -> Hypotheses:
        """To the transcripts. What cannot be aligned is left out of any estimate."""

        def of_speaker(speaker: str) -> Hypotheses:
            return self.recogniser.align(scorer_of(speaker), speech[speaker])

        labels = merged(self.workers.by_speaker(of_speaker, speech))
        lost = [key for key, label in labels.items() if not len(label.pdfs)]
        if len(lost) == len(labels):
            raise QfmllrError("no utterance could be aligned to its transcript")
        if lost:
            self.say(f"{len(lost)} utterances could not be aligned, such as '{lost[0]}'", "WARNING")
        return labels

    def scorer(self, estimator: Estimator[Any, Any], speaker: str, found: Estimate[Any]) -> Scorer:
        """The model under an estimate, whose warnings go to the system in hand."""
        self._warnings += [f"{speaker} {warning}" for warning in found.warnings]
        return found.transforms.scorer(estimator.gmm, estimator.tree)

    def adapted(
        self,
        estimator: Estimator[Any, Any],
        speech: Speech,
        labels: Hypotheses,
        silence_weight: float,
    ) -> Callable[[str], Scorer]:
        """Gives the model as adapted to a speaker's part of this speech."""

        def scorer_of(speaker: str) -> Scorer:
            batches = self.recogniser.batches(speech[speaker], labels, silence_weight)
            return self.scorer(estimator, speaker, estimate(estimator, batches))

        return scorer_of

    def decode(self, name: str, speech: Speech, scorer_of: Callable[[str], Scorer]) -> Hypotheses:
        """A system that has one model for each speaker."""
        return self.system(
            name,
            speech,
            lambda speaker: self.recogniser.decode(scorer_of(speaker), speech[speaker]),
        )

    def unadapted(self, name: str, speech: Speech, gmm: Scorer | None = None) -> Hypotheses:
        return self.decode(name, speech, lambda speaker: gmm or self.recogniser.gmm)

    def system(
        self, name: str, speech: Speech, recognise: Callable[[str], Hypotheses]
    ) -> Hypotheses:
        """Recognises each speaker and counts the errors, unless an earlier sitting has."""
        self._systems.append(name)
        folder = self.folder / name
        if (folder / "errors.txt").exists():
            words = dict(read_table(f"ark:{folder}/hyp.txt", "tokens"))
            pdfs = read_table(f"ark:{folder}/pdfs.ark", "int-vector")
            return {key: Hypothesis(tuple(words[key]), own) for key, own in pdfs}

        started, self._warnings = time.process_time(), []
        found = merged(self.workers.by_speaker(recognise, speech))
        counts = {
            key: word_errors(words, found[key].words) for key, words, _ in utterances_of(speech)
        }
        folder.mkdir(exist_ok=True)
        write_lines(f"{folder}/hyp.txt", (" ".join([key, *found[key].words]) for key in found))
        write_table(f"ark:{folder}/pdfs.ark", {key: found[key].pdfs for key in found}, "int-vector")
        write_lines(f"{folder}/warnings.txt", sorted(self._warnings))
        rows = (f"{key} {own.errors} {own.words}" for key, own in counts.items())
        write_lines(f"{folder}/errors.txt", rows)
        total = sum(counts.values(), word_errors([], []))
        self.say(f"{total} {name}, {time.process_time() - started:.0f} s of CPU")
        return found

    def record_time(self) -> None:
        """Adds a line of this sitting's elapsed and CPU seconds."""
        elapsed, cpu = self._started
        with open(self.folder / "times.txt", "a") as times:
            print(f"{time.monotonic() - elapsed:.1f} {time.process_time() - cpu:.1f}", file=times)

    def finish(self, scored: Speech) -> None:
        """The report compares the systems on the utterances of `scored`."""
        pairs = (f"{u.key} {speaker}" for speaker, own in scored.items() for u in own)
        write_lines(f"{self.folder}/utt2spk", pairs)
        notes = (f"{name}\t{value}" for name, value in self._notes.items())
        write_lines(f"{self.folder}/notes.tsv", notes)
        write_lines(f"{self.folder}/systems.txt", self._systems)
