"""A model's phones, as a search knows them."""

from collections.abc import Mapping

import numpy as np

from qfmllr.asr.intervals import Intervals, PhoneSplitter
from qfmllr.errors import QfmllrError
from qfmllr.model.lexicon import phone_key
from qfmllr.workflow.search.speaker_model import silence_ids
from qfmllr.workflow.system import System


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
