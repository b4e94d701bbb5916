"""What the i-vector programs share: the extractor, the speech, and the tables of accumulators."""

from collections.abc import Callable, Iterator
from functools import partial

from qfmllr import log
from qfmllr.adapt.ivector import Counts, count
from qfmllr.adapt.ivector_training import Accumulator
from qfmllr.arrays import Array
from qfmllr.errors import QfmllrError
from qfmllr.io.files import read_object
from qfmllr.io.ivector import EXTRACTOR, STATE_SUMS
from qfmllr.model.gmm import Gmm, Scorer
from qfmllr.model.ivector import Extractor
from qfmllr.tables.job import Job
from qfmllr.tables.speech import Speech

_FARTHEST = 100  # root mean square, over all frames and dimensions


def read_extractor(name: str, gmm: Gmm) -> Extractor:
    extractor = read_object(name, EXTRACTOR)
    try:
        extractor.check_fits(gmm)
    except QfmllrError as error:
        raise QfmllrError(f"'{name}': {error}") from None
    return extractor


def ivector_adapter(gmm: Gmm, extractor_filename: str) -> Callable[[Array], Scorer]:
    """A function from an i-vector to the adapted model."""
    return partial(read_extractor(extractor_filename, gmm).adapted, gmm)


def counted(speech: Speech, gmm: Gmm, min_post: float) -> Iterator[tuple[str, Counts]]:
    """The counts of each utterance, or each speaker."""
    for key, counts in speech.map(lambda speaker: count(gmm, speaker.batches(), min_post)):
        if not len(counts.gaussians):
            log.warning(f"For {speech.unit} {key}, no frame has any weight; the i-vector is 0.")
        yield key, counts


def training_counts(
    job: Job, feats: str, speech: Speech, gmm: Gmm, min_post: float
) -> Iterator[Counts]:
    """The same without wild features, since one such utterance would take over the basis."""
    kept = 0
    for key, counts in counted(speech, gmm, min_post):
        if counts.log_likelihood >= -0.5 * _FARTHEST**2 * gmm.dim * counts.frames:
            kept += 1
            yield counts
        else:
            cause = f"the features are over {_FARTHEST} standard deviations from the model"
            job.skip(feats, key, cause + "; are they from another front end?")
            job.done(-1)
    job.require_work()
    if not kept:
        raise QfmllrError(f"nothing was done: no features of '{feats}' are near the model")


def state_key(state: int) -> str:
    """Keys sort as the states do."""
    return f"{state:06d}"


def state_of(table: str, key: str) -> int:
    if not (key.isascii() and key.isdigit() and len(key) < 10 and key == state_key(int(key))):
        raise QfmllrError(
            f"'{table}', key '{key}': expected the number of a state, as acc-stats --type=ivector "
            "writes it"
        )
    return int(key)


def read_sums(job: Job, rspecifier: str, extractor: Extractor) -> Accumulator:
    """The reducers' output, checked to be one whole pass under this extractor."""
    sums, checksum = Accumulator(extractor), extractor.checksum()
    missing = set(range(len(extractor.sizes)))
    for key, entry in job.read(rspecifier, STATE_SUMS):
        state = state_of(rspecifier, key)
        try:
            if entry.checksum != checksum or state not in missing:
                raise QfmllrError(
                    "the statistics were gathered with another extractor than --ivector-extractor"
                )
            if job.num_done and entry.totals.utterances != sums.totals.utterances:
                raise QfmllrError(
                    f"the state is summed over {entry.totals.utterances:.0f} utterances but those "
                    f"before it over {sums.totals.utterances:.0f}; did a reducer miss a shard?"
                )
            sums.set_state(state, entry)
        except QfmllrError as error:
            raise QfmllrError(f"'{rspecifier}', key '{key}': {error}") from None
        missing.remove(state)
        job.done()
    job.require_work()
    if missing:
        raise QfmllrError(
            f"'{rspecifier}' lacks {len(missing)} of the {len(extractor.sizes)} states, first "
            f"'{state_key(min(missing))}'; join the output of all the reducers"
        )
    return sums
