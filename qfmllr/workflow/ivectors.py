"""I-vectors over tables: reading an extractor, counting the speech, and extraction."""

from collections import deque
from collections.abc import Iterator

from qfmllr import log
from qfmllr.adapt import ivector
from qfmllr.adapt.ivector import Counts
from qfmllr.errors import located
from qfmllr.io.files import read_object
from qfmllr.io.kaldi.objects import VECTOR
from qfmllr.io.methods.eigenvoices import EIGENVOICES
from qfmllr.model.gmm import Gmm
from qfmllr.model.methods.eigenvoices import Eigenvoices
from qfmllr.tables.job import Job
from qfmllr.tables.speech import Speech


def read_extractor(name: str, gmm: Gmm) -> Eigenvoices:
    """An extractor, which must have been trained with this model."""
    extractor = read_object(name, EIGENVOICES)
    with located(f"'{name}'"):
        extractor.check_fits(gmm)
    return extractor


def speaker_counts(speech: Speech, gmm: Gmm, min_post: float) -> Iterator[tuple[str, Counts]]:
    """The statistics of each speaker, or each utterance."""
    for key, counts in speech.map(lambda own: ivector.accumulate(gmm, own.batches(), min_post)):
        if not len(counts.gaussians):
            log.warning(f"For {speech.unit} {key}, no frame has any weight; the i-vector is 0.")
        yield key, counts


def extract_ivectors(
    job: Job, gmm: Gmm, extractor: Eigenvoices, speech: Speech, out: str, min_post: float
) -> None:
    """Write a table of i-vectors."""
    writer = job.write(out, VECTOR)
    waiting_keys: deque[str] = deque()  # the estimator reads hundreds of utterances ahead
    total_gain = num_frames = 0.0

    def utterances() -> Iterator[Counts]:
        nonlocal num_frames
        for key, counts in speaker_counts(speech, gmm, min_post):
            waiting_keys.append(key)
            num_frames += counts.frames
            yield counts

    for vector, gain in ivector.estimate(gmm, extractor, utterances()):
        writer.write(waiting_keys.popleft(), vector)
        total_gain += gain
    per_frame = total_gain / (num_frames or 1)
    job.totals(
        speech.tally(),
        f"Overall log-likelihood gain per frame is {per_frame:g} over {num_frames:g} frames.",
    )
