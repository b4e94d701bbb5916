"""What the i-vector programs share: the extractor, the speech, and the tables of accumulators."""

from collections.abc import Callable, Iterator
from functools import partial

from qfmllr import log
from qfmllr.adapt.ivector import Block, Counts, blocks, count
from qfmllr.adapt.ivector_training import Accumulator
from qfmllr.arrays import Array
from qfmllr.cli.job import Job
from qfmllr.cli.speech import Speech
from qfmllr.errors import QfmllrError
from qfmllr.io.files import read_object
from qfmllr.io.ivector import EXTRACTOR, STATE_SUMS
from qfmllr.model.gmm import Gmm, Scorer
from qfmllr.model.ivector import Extractor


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


def read_blocks(
    speech: Speech, gmm: Gmm, min_post: float, on_key: Callable[[str], None] = lambda key: None
) -> Iterator[Block]:
    """The counts of the utterances, or the speakers. Each one's key goes to `on_key` first."""

    def counted() -> Iterator[Counts]:
        for key, counts in speech.map(lambda speaker: count(gmm, speaker.batches(), min_post)):
            if not len(counts.gaussians):
                log.warning(f"For {speech.unit} {key}, no frame has any weight; the i-vector is 0.")
            on_key(key)
            yield counts

    return blocks(gmm, counted())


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
