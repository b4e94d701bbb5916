"""Finding the recordings that share a voice, so that they can share a mean and a transform.

Each recording is summed up by the mean and covariance of its cepstra. Its two halves show how much
such a summary depends on the words. Recordings that differ by little more than that are joined.
"""

from qfmllr.adapt.grouping.groups import group_recordings
from qfmllr.adapt.grouping.prints import voice_print

__all__ = ["group_recordings", "voice_print"]
