"""Which tiers of a TextGrid, an ELAN file or a table are speech, and who says what in them."""

import re
from bisect import bisect
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

from qfmllr.errors import QfmllrError
from qfmllr.io.corpora.listing import ListedRecording, Listing
from qfmllr.io.corpora.segment import Segment
from qfmllr.io.corpora.textgrid import KEPT_SUFFIX, Interval, Tier
from qfmllr.settings import option_name

# Words in the name of a tier, as in `translation@Tom` or `Ann - phones`.
_WORDS = {"word", "words", "wrd", "ort"}
_SPEECH = {"utterance", "utterances", "text", "texts", "transcription", "transcript", "default"}
_SPEECH |= {"tx", "txt", "utt", "sentence", "sentences", "speech", "orthography", "trn"}
_NO_SPEECH = re.compile(
    r"phones?|phonemes?|phonetics?|phn|ipa|syll\w*|tones?|doubtful|transl\w*|tradu\w*|gls"
    r"|gloss\w*|morph\w*|pos|ref|notes?|comments?|noises?|events?|gestures?|gaze"
)
_WEBMAUS = re.compile(r"(KAN-|KAS-)?MAU|KAN|MAS")
_NAME_PARTS = re.compile(r"\s+-\s+|[@_\s-]")
PAUSE_MARKS = ("sp", "sil", "<p:>", "<sil>", "<eps>", "{sl}")
_PAUSE = 0.5  # seconds between words that start another turn
_NEAR = 0.05  # seconds within which two times count as the same
_SHORTEST_TURN = 0.3  # seconds; a shorter word may have fewer frames than its phones need
_MOST = 0.8


class SourceTier(NamedTuple):
    name: str
    intervals: list[Interval]  # those with text, in order
    participant: str = ""  # the speaker, if the file says so apart from the name
    parents: Sequence[str] = ()  # the tiers that it depends on, in ELAN

    @property
    def labels(self) -> set[str]:
        """The words of its name, but for the speaker after an @."""
        return set(re.findall(r"[^\W\d_]+", self.name.partition("@")[0].lower()))

    @property
    def speaker(self) -> str:
        """Empty if the tier names none."""
        name = re.sub(r" \([0-9]+\)$", "", self.name.strip())
        if self.participant or name.upper() == "ORT-MAU":
            return self.participant
        parts = _NAME_PARTS.split(name)
        if parts[-1].lower() in _WORDS | _SPEECH:
            return name[: -len(parts[-1])].rstrip(" -_@")
        if parts[0].lower() in _WORDS | _SPEECH and not name[len(parts[0]) :].strip().isdigit():
            return name[len(parts[0]) :].lstrip(" -_@")
        return name

    @property
    def is_by_word(self) -> bool:
        """Whether its intervals are the words, or smaller parts, of connected speech."""
        if any(len(interval.text.split()) > 1 for interval in self.intervals):
            return False  # they are utterances, whatever the tier's name
        touching = sum(b.start - a.end < _NEAR for a, b in pairwise(self.intervals))
        return bool(self.labels & _WORDS) or 2 * touching >= max(len(self.intervals), 3)

    def describes(self, other: "SourceTier") -> bool:
        """Whether it has the other's times, or cuts the other's intervals into words or phones."""
        starts, inside, same = [each.start for each in other.intervals], 0, 0
        for start, end, _ in self.intervals:
            if at := bisect(starts, start + _NEAR):
                around = other.intervals[at - 1]
                inside += end < around.end + _NEAR
                same += max(abs(start - around.start), abs(end - around.end)) < _NEAR
        count = _MOST * len(self.intervals)
        return same > count or (inside > count and self.is_by_word)


def _is_named_as_no_speech(tier: SourceTier) -> bool:
    is_kept = tier.name.endswith(KEPT_SUFFIX)
    return is_kept or bool(
        _WEBMAUS.fullmatch(tier.name) or any(map(_NO_SPEECH.fullmatch, tier.labels))
    )


def _guessed(
    tiers: list[SourceTier], recording: ListedRecording, listing: Listing
) -> list[SourceTier]:
    """By their names, and then by their times. If nothing else has text, aligned words serve."""
    named = [tier for tier in tiers if not _is_named_as_no_speech(tier)]
    left = [tier for tier in named if not (tier.labels & _WORDS and tier.is_by_word)]
    if not any(tier.intervals for tier in left):
        left = [tier for tier in named if tier.labels & _WORDS]
    # Two callers on their own channels may each have one interval for the whole recording.
    are_callers = [len(tier.intervals) for tier in left] == [1, 1] and recording.is_stereo()
    speech: list[SourceTier] = []

    def rank(tier: SourceTier) -> tuple[int, ...]:
        """Of tiers that describe each other, the lowest is the speech."""
        extends = any(each.name in tier.name and each.name != tier.name for each in left)
        num_parts = len(tier.intervals) if tier.is_by_word else 0
        return len(tier.parents), num_parts, not tier.labels & _SPEECH, extends

    for tier in sorted(left, key=rank):
        for other in speech:
            is_same_person = tier.participant and tier.participant == other.participant
            if other.name in tier.parents:
                break
            if (is_same_person and tier.intervals and other.intervals) or (
                tier.describes(other) and not are_callers
            ):
                listing.warn_of(
                    "tiers",
                    f"'{recording.transcript_file}': the tier '{tier.name}' seems to describe "
                    f"'{other.name}', so it is not aligned; {option_name('tiers')} names the "
                    "tiers that are speech",
                )
                break
        else:
            speech.append(tier)
    return [tier for tier in left if any(tier is each for each in speech)]


def _asked(tiers: list[SourceTier], pattern: str) -> list[SourceTier]:
    """Those whose whole name matches; if there are none, those in whose name it is found."""
    whole = [tier for tier in tiers if re.fullmatch(pattern, tier.name.strip())]
    return whole or [tier for tier in tiers if re.search(pattern, tier.name)]


def _utterances(tier: SourceTier, alone: bool) -> list[Interval]:
    """Words are joined: all of them if an aligned tier is `alone`, and else between pauses."""
    if not tier.is_by_word:
        return tier.intervals
    words = [word for word in tier.intervals if word.text.strip().lower() not in PAUSE_MARKS]
    if alone and words and tier.labels & _WORDS:
        return [Interval(0.0, -1.0, " ".join(word.text for word in words))]
    runs: list[list[Interval]] = []
    for word in words:
        if not runs or word.start - runs[-1][-1].end > _PAUSE:
            runs.append([])
        runs[-1].append(word)
    joined = []
    for run in runs:
        margin = max(_SHORTEST_TURN - (run[-1].end - run[0].start), 0.0) / 2
        text = " ".join(word.text for word in run)
        joined.append(Interval(max(run[0].start - margin, 0.0), run[-1].end + margin, text))
    return joined


def add_tiers(
    tiers: list[SourceTier], recording: ListedRecording, listing: Listing, by_side: bool = False
) -> None:
    """Give the recording its turns, tier by tier, and its other tiers to keep.

    With `by_side`, as in MFA, the first half of several tiers gets channel 0, and the rest 1.
    """
    listing.has_tiers, pattern = True, listing.tier_pattern
    speech = _asked(tiers, pattern) if pattern else _guessed(tiers, recording, listing)
    others = [tier for tier in tiers if tier.intervals and not any(tier is s for s in speech)]
    if others and not any(tier.intervals for tier in speech):
        raise QfmllrError(
            f"'{recording.transcript_file}' has no tier of speech; {option_name('tiers')} can "
            "choose among " + ", ".join(f"'{tier.name}'" for tier in others)
        )
    listing.other_tiers.update(tier.name for tier in others)
    recording.kept_tiers = [Tier(tier.name, tier.intervals) for tier in others]
    turns = []
    for index, tier in enumerate(speech):
        side = int(2 * index >= len(speech)) if by_side and len(speech) > 1 else -1
        spoken = Segment(channel=side, speaker=tier.speaker)
        for start, end, text in _utterances(tier, alone=len(speech) == 1):
            turns.append(spoken._replace(start=start, end=end, text=" ".join(text.split())))
    recording.turns = turns
