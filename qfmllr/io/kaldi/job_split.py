"""Which speakers each job gets from Kaldi's utils/split_data.sh."""

from collections.abc import Sequence
from itertools import accumulate


def split_as_kaldi(num_utterances: Sequence[int], num_jobs: int) -> list[range]:
    """Each job's speakers, by their places in `num_utterances`.

    The jobs start with equal numbers of speakers. Then each in turn offers its last speaker to the
    next job, and its first to the job before, until no move makes two neighbours more equal.
    """
    num_speakers, before = len(num_utterances), [0, *accumulate(num_utterances)]
    bounds = [-(-job * num_speakers // num_jobs) for job in range(num_jobs + 1)]

    def inequality(index: int, bound: int) -> int:
        """Between the utterances of the two jobs that would meet at this bound."""
        return abs(before[bounds[index + 1]] - 2 * before[bound] + before[bounds[index - 1]])

    earlier: list[int] = []
    while bounds != earlier:
        earlier = list(bounds)
        for job in range(num_jobs):
            for index, step in ((job + 1, -1), (job, 1)):
                bound = bounds[index]
                if 0 < index < num_jobs and inequality(index, bound + step) < inequality(
                    index, bound
                ):
                    bounds[index] += step
    return [range(bounds[job], bounds[job + 1]) for job in range(num_jobs)]
