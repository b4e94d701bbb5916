"""The tuned numbers of finding who speaks.

They were chosen on the development speakers of egs/adapt (native-dev, children-dev and
learners-dev), with the cepstra of a Kaldi model and of an MFA model.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Tuning:
    # A recording's print
    least_frames: int = 20  # a shorter recording says nothing of its voice, and stays alone
    enough_frames: int = 6000  # for a good transform, so a recording this long stays alone
    correlated_cepstra: int = 13  # the print has the correlations of only the first ones
    # Joining
    same_voice: float = 2.0  # the largest squared distance, over what chance would give
    drift_frames: float = 1500.0  # a voice varies by itself as much as a print of this length does
    # Large corpora
    block_size: int = 512  # groups that are all compared with each other
    num_rounds: int = 4  # each with other blocks


TUNING = Tuning()
