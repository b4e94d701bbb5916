"""The tuned numbers of finding who speaks.

They were chosen on the development speakers of egs/adapt: native-dev, also in white noise,
children-dev and learners-dev; and, for a folder of many voices, children-all and adults-few.
The cepstra were those of a Kaldi model and of an MFA model, at 100 frames a second.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Tuning:
    # A recording's print
    least_frames: int = 20  # a shorter recording says nothing of its voice, and stays alone
    enough_frames: int = 6000  # for a good transform, so a recording this long stays alone
    correlated_cepstra: int = 13  # the print has the correlations of only the first ones
    # Two groups are one voice if their squared distance is below their noise, times the sum of
    # their allowances, plus the drift. The allowances are for 1, 2, 3 and more recordings. They are
    # least for single ones, since a folder of different voices has many close pairs by chance.
    allowances: tuple[float, ...] = 0.75, 1.1, 1.3, 1.45
    drift: float = 1 / 1500  # as much as the noise of a print of 1500 frames
    # Large corpora
    block_size: int = 512  # groups that are all compared with each other
    num_rounds: int = 4  # each with other blocks


TUNING = Tuning()
