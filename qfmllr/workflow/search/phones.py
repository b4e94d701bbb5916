"""A model's phones, as a search knows them."""

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np

from qfmllr.asr.intervals import Intervals, PhoneSplitter
from qfmllr.errors import QfmllrError
from qfmllr.model.lexicon import phone_key
from qfmllr.workflow.search.speaker_model import silence_ids
from qfmllr.workflow.system import System

_POSITIONS = ("_B", "_E", "_I", "_S")


class Phones:
    def __init__(self, system: System, names: Mapping[int, str], silence: list[int], pause: int):
        """`pause` is the phone of optional silence, or 0 if no file says which that is."""
        transitions = system.transitions
        named = (number for number in silence if phone_key(names.get(number, "")) == "sil")
        self.silence, self.pause = silence, pause or next(named, min(silence))
        if unknown := {*silence, self.pause} - set(transitions.topology):
            raise QfmllrError(f"'{system.path}' has no phone {min(unknown)} to count as silence")
        self.names = {number: names.get(number) or str(number) for number in transitions.topology}
        self.is_silence = np.isin(transitions.phone_of, silence)  # by transition-id
        self.pause_pdfs = transitions.pdf_of[silence_ids(transitions, self.pause)]
        self.of_alignment = PhoneSplitter(transitions)

    def named(self, phones: Intervals) -> tuple[list[str], list[int], list[int]]:
        """Their names, their first frames, and the frames after their last."""
        names = list(map(self.names.__getitem__, phones.labels.tolist()))
        return names, phones.starts.tolist(), phones.ends.tolist()

    @cached_property
    def plain_names(self) -> dict[int, str]:
        """Without word positions."""
        known = set(self.names.values())
        stems = {name[:-2] for name in known if name.endswith("_B") and f"{name[:-2]}_E" in known}
        plain = {stem + position: stem for stem in stems for position in _POSITIONS}
        return {number: plain.get(name, name) for number, name in self.names.items()}

    @cached_property
    def _number_of(self) -> dict[str, int]:
        """A plain name also stands for one of its forms, unless it is a phone itself."""
        any_form = {name: number for number, name in self.plain_names.items()}
        return any_form | {name: number for number, name in self.names.items()}

    def numbers(self, plain_names: Sequence[str], is_word: bool) -> list[int]:
        """The phones of a word get their positions in it, if the model has those."""
        count, number_of = len(plain_names), self._number_of
        positions = ["_B", *["_I"] * (count - 2), "_E"] if count > 1 else ["_S"]
        return [
            number_of.get(name + position * is_word, number_of[name])
            for name, position in zip(plain_names, positions, strict=True)
        ]
