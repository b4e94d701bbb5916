"""The graph of a transcript, as from Kaldi's compile-train-graphs with transition probabilities."""

import os
import re
from collections.abc import Mapping, Sequence
from functools import cached_property

from qfmllr.arrays import Triple
from qfmllr.asr.hmm_tables import SELF_LOOP_SCALE, TRANSITION_SCALE, hmm_tables
from qfmllr.asr.intervals import Intervals
from qfmllr.asr.phone_graphs import LangGraphs, LexiconGraphs, PhoneGraphs, with_alternatives
from qfmllr.asr.words import Word, WordMatcher, WordTally
from qfmllr.errors import QfmllrError
from qfmllr.io.kaldi.lang import open_own_lexicon, read_symbols
from qfmllr.io.language.lexicon import LexiconFile, options_beside
from qfmllr.kernels import transcript as kernel
from qfmllr.kernels.definitions import EPSILON_CYCLE
from qfmllr.model.graph import Graph
from qfmllr.model.lexicon import SILENCE, LexiconOptions
from qfmllr.model.transitions import TransitionModel
from qfmllr.model.tree import Tree

_DISAMBIGUATION = re.compile(r"#([0-9]+|nonterm.*)")


def _real_phones(table: Mapping[str, int], model: TransitionModel, name: str) -> dict[str, int]:
    """A table without its epsilon and disambiguation symbols. The rest must be the model's."""
    phones = {
        phone: number
        for phone, number in table.items()
        if number in model.topology or (number and not _DISAMBIGUATION.fullmatch(phone))
    }
    count = sum(not _DISAMBIGUATION.fullmatch(phone) for phone in phones)
    if count != len(model.topology):
        raise QfmllrError(f"{name} has {count} phones, but the model has {len(model.topology)}")
    if set(phones.values()) != set(model.topology):
        raise QfmllrError(f"{name} does not number its phones as the model does")
    return phones


class TranscriptGraphs:
    """Turns transcripts into graphs from transition-ids to words. Threads may share it.

    A graph has no epsilon inputs. The first frame of word i puts out the label i + 1, and that of
    an optional silence puts out PAUSE. Without a tree, the model must be context-independent.
    """

    def __init__(
        self,
        model: TransitionModel,
        tree: Tree | None,
        source: PhoneGraphs,
        phones: Mapping[str, int],
        transition_scale: float = TRANSITION_SCALE,
        self_loop_scale: float = SELF_LOOP_SCALE,
    ):
        self.phone_names = {number: phone for phone, number in phones.items()}
        self.stand_in = source.stand_in  # what unknown words become; without one they are errors
        self.silence = max(source.silence, 0)  # the phone of optional silence; 0 if there is none
        self.source, self.matcher = source, WordMatcher(source.lines, source.has)
        self.tree = tree or Tree.without_context(model)
        self.hmms = hmm_tables(model, transition_scale, self_loop_scale)
        self._check_tree(model)

    @classmethod
    def from_lang(
        cls,
        model: TransitionModel,
        tree: Tree | None,
        path: str,
        model_phones: Mapping[str, int] | None = None,
        transition_scale: float = TRANSITION_SCALE,
        self_loop_scale: float = SELF_LOOP_SCALE,
    ) -> "TranscriptGraphs":
        """From Kaldi's data/lang or make-lang's. `model_phones` is the model's own phones.txt."""
        is_kaldis = os.path.exists(f"{path}/L.fst")
        if not is_kaldis and not os.path.exists(f"{path}/lexicon.txt"):
            raise QfmllrError(
                f"'{path}' is not a language directory: it has no L.fst or lexicon.txt"
            )
        phones = _real_phones(read_symbols(f"{path}/phones.txt"), model, f"'{path}'")
        if model_phones is not None:
            for phone, number in _real_phones(
                model_phones, model, "the model's phones.txt"
            ).items():
                if phones.get(phone) != number:
                    raise QfmllrError(
                        f"'{path}/phones.txt' differs from the model's, "
                        f"in which phone {number} is '{phone}'"
                    )
        source: PhoneGraphs
        if is_kaldis:
            source = LangGraphs(path)
        else:
            options = LexiconOptions(silence_phone=SILENCE)
            source = LexiconGraphs(open_own_lexicon(path), phones, options, positions=False)
        return cls(model, tree, source, phones, transition_scale, self_loop_scale)

    @classmethod
    def from_lexicon(
        cls,
        model: TransitionModel,
        tree: Tree | None,
        path: str,
        model_phones: Mapping[str, int],
        options: LexiconOptions | None = None,
        transition_scale: float = TRANSITION_SCALE,
        self_loop_scale: float = SELF_LOOP_SCALE,
        data: bytes | None = None,
    ) -> "TranscriptGraphs":
        """From a lexicon file, or its `data`. Phones get word positions if the model's do."""
        phones = _real_phones(model_phones, model, "the model's table of phones")
        stems = {phone[:-2] for phone in phones if phone.endswith("_B")}
        positions = any({f"{stem}_E", f"{stem}_S"} <= phones.keys() for stem in stems)
        file = LexiconFile(path, phones.keys() | stems, data=data)
        source = LexiconGraphs(file, phones, options or options_beside(path), positions)
        return cls(model, tree, source, phones, transition_scale, self_loop_scale)

    def _check_tree(self, model: TransitionModel) -> None:
        """Another model's tree soon gives a pdf that the phone does not have, so try each phone."""
        if (own := self.tree.num_pdfs) != (needed := int(model.tuples[:, 2:].max()) + 1):
            raise QfmllrError(f"the tree has {own} pdfs, but the model has {needed}")
        phones = sorted(model.topology)
        self.of_phones(phones + phones[::-1] + phones[::7] + phones[::11])

    def of_phones(self, phones: Sequence[int]) -> Graph:
        """The graph of just these phones. The first frame of phone i puts out the label i + 1."""
        arcs = [(at, at + 1, phone, at + 1, 0.0) for at, phone in enumerate(phones)]
        return self._expand(Graph.from_arcs(arcs, {len(phones): 0.0})[1:])

    def _expand(self, phones: Triple) -> Graph:
        made = kernel.expand(phones, self.tree, self.hmms)
        if not isinstance(made, int):
            return Graph(0, *made)
        if made == EPSILON_CYCLE:
            raise QfmllrError("L.fst has a cycle of epsilons with a negative cost")
        if made not in self.phone_names:
            raise QfmllrError(f"L.fst has phone {made}, which the model lacks")
        raise QfmllrError(
            f"the tree is not this model's: it gives the phone '{self.phone_names[made]}' "
            "a pdf that the model does not have for it"
        )

    def words(self, transcript: str) -> list[Word]:
        """The words of a transcript as it was typed."""
        return self.matcher.words(transcript)

    def require_known(self, words: Sequence[Word]) -> None:
        """An error if a word is unknown, and nothing can stand in for it."""
        if self.stand_in is None:
            for word in words:
                if word.is_unknown:
                    raise QfmllrError(f"the lexicon lacks the word '{word.typed}'")

    def graph(self, words: Sequence[Word]) -> Graph:
        """The graph of what `words` gave. An error concerns this transcript alone."""
        self.require_known(words)
        phones = self.source.graph([(word.if_spoken or word).entry for word in words])
        if undecided := [position for position, word in enumerate(words) if word.if_spoken]:
            phones = with_alternatives(phones, undecided, self._tag_phones, self.silence)
        return self._expand(phones)

    @cached_property
    def _tag_phones(self) -> list[int]:
        """What a tag in round brackets may be: silence, or the noise of an unknown word."""
        phones = {self.silence}
        if self.stand_in:
            arcs = self.source.graph([None])[1]
            phones.update(arcs[arcs[:, 1] == 1, 0].tolist())
        return sorted(phone for phone in phones if phone > 0)

    def as_heard(self, word: Word, phones: Intervals, start: int, end: int) -> Word:
        """For a tag in round brackets, the word inside if the path has its phones; else `word`.

        `phones` are those of the whole path, on which the word has the frames from start to end.
        """
        if word.if_spoken is None:
            return word
        own = phones.labels[(phones.starts >= start) & (phones.starts < end)].tolist()
        return word if set(own) <= set(self._tag_phones) else word.if_spoken

    def warnings(self, tally: WordTally) -> list[str]:
        """Lines for the log about unknown words, and about entries that were skipped."""
        return [*self.source.warnings(), *tally.warnings(self.stand_in)]
