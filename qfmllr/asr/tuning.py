"""The tuned numbers of aligning speech whose transcript may be wrong.

All were chosen on development speakers of LibriSpeech and speechocean762, under a Kaldi model of
each corpus: with `egs/adapt/wrong_transcripts.py --dev`. Those for unknown words were chosen on the
same speakers with egs/adapt/unknown_words.py, under a Kaldi model and one of MFA's. The limit for a
misread word was chosen on children, under a model that was adapted to other children.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Judging:
    """`typical` is a speaker's median score, and a spread is the distance between the quartiles."""

    background_gaussians: int = 32  # 128 found no more errors
    gaussians_clustered: int = 1500  # an even sample of the model's
    measured: tuple[int, int] = 50_000, 8  # frames, and least utterances, that set the limits
    window_seconds: tuple[float, ...] = 0.35, 3.0, 0.5, 2.0  # word, sentence, pause, long pause
    sharp_per_dim: float = 0.1  # a typical score that tells wrong words from badly modelled ones
    highest_per_dim: float = -0.025  # of the limits for a word and a pause
    lowest_per_dim: float = -0.5  # of a frame, so that one wild frame cannot condemn a window
    spreads_below_typical: tuple[float, float] = 1.52, 0.85  # the limits for a word and a pause
    spreads_below_pauses: tuple[float, float] = 0.9, 0.6  # for a pause and a long pause
    shares_of_typical: tuple[float, float] = 0.25, 0.35  # for a sentence and a long pause
    misread_share: float = 0.1  # of typical: the limit for a word's own score
    mostly_wrong: float = 0.6  # with this share of its frames in doubt, all of a text is
    little_doubt: float = 0.01  # of a speaker's frames; a new estimate would hardly differ


@dataclass(frozen=True)
class Repairing:
    acoustic_scale: float = 0.1  # the beam and the costs are on this scale
    beam: tuple[float, int] = 60.0, 3000  # its width, and the most active states
    filler_costs: tuple[float, float] = 10.0, 0.1  # of leaving the text, and of a silent frame
    skip_costs: tuple[float, float] = 8.0, 25.0  # of skipping one word, and of all the others
    bonuses: tuple[float, float] = 0.5, -0.4  # the filler's on two tries, in typical scores
    most_traded: float = 0.7  # of the words; if the filler replaced more, there is no second try
    least_filler: int = 15  # frames; fewer are no speech
    misread: tuple[int, int] = 2, 100  # the most words that stay though they failed; frames each
    moment: tuple[int, int] = 80, 3  # a doubt of so few frames is searched with so many words
    least_run: int = 4  # of words; a shorter run may fit any speech by chance
    most_unspoken: float = 0.85  # of the words, if most of the speech has no text either
    much_doubt: float = 0.1  # of a speaker's frames; a second repair follows the new estimate


@dataclass(frozen=True)
class Anchors:
    long_frames: int = 6000  # longer speech is aligned in pieces
    # The frames that are recognised at a time, and how many words they may jump among beyond twice
    # those expected. The short window is faster. The long one is for when that finds no anchor.
    windows: tuple[tuple[int, int], ...] = (1200, 15), (3000, 60)
    skipped_share: float = 0.25  # of the frames since the last anchor, between failed windows
    section_frames: int = 30_000  # give two sections; each four times as many give twice the count
    guessed_words: int = 400  # on each side of where a section would start at an even pace
    last_frames: int = 1500  # need no cut
    jump_cost: float = 8.0
    beam: tuple[float, int] = 10.0, 200  # its width, and the most active states
    margin: int = 3  # words of an anchor on each side of a cut
    least_pause: int = 10  # frames; half of it must have room for a silence
    most_words: int = 300  # in a piece of over `long_frames`
    most_active: int = 8000  # states, in a search of a piece with more
    even_words: int = 10  # in a piece that is cut with nothing to go by
    most_merges: int = 4  # of a piece that fails with its neighbours


@dataclass(frozen=True)
class UnknownWords:
    letters_per_digit: int = 5
    usual_frames: tuple[int, int, int] = 12, 5, 100  # for a word, for each letter, and at most
    frame_costs: tuple[float, float] = 2.0, 1.0  # log-likelihood, for each frame less or more
    most_seconds: tuple[float, float] = 1.5, 0.15  # for a run of words, and for each letter
    long_run: int = 5  # of words, whose times are only guessed


@dataclass(frozen=True)
class Guessing:
    sample: int = 2000  # lines of the lexicon, or up to twice as many
    most_letters: int = 30  # of a word, and the most phones
    iterations: int = 5  # of EM
    context: int = 3  # letters on each side
    vote_per_letter: float = 12.0  # the factor for each of those that matches
    choices: int = 3  # for each letter
    cost_scale: float = 0.3  # of their log probabilities


JUDGING, REPAIRING, ANCHORS = Judging(), Repairing(), Anchors()
UNKNOWN, SPELLING = UnknownWords(), Guessing()
