"""Training an i-vector extractor over tables: in one process, or as the steps of a map-reduce."""

import os
from collections.abc import Iterable, Iterator

from qfmllr import log
from qfmllr.adapt.ivector import Counts, TrainingOptions, training
from qfmllr.adapt.ivector.accumulation import FAR_FROM_MODEL, CountsBlock, blocks
from qfmllr.errors import QfmllrError, located
from qfmllr.io.files import write_object
from qfmllr.io.methods.eigenvoices import EIGENVOICES, STATE_SUMS, state_key, state_of
from qfmllr.io.spool import Spool
from qfmllr.model.gmm import Gmm
from qfmllr.model.methods.eigenvoices import Eigenvoices, StateSums
from qfmllr.tables.job import Job
from qfmllr.tables.speech import Speech
from qfmllr.workflow.checkpoint import Checkpoint
from qfmllr.workflow.ivectors import speaker_counts


def training_counts(job: Job, speech: Speech, gmm: Gmm, min_post: float) -> Iterator[Counts]:
    """Each utterance's statistics. Those far from the model are skipped."""
    num_kept = 0
    for key, counts in speaker_counts(speech, gmm, min_post):
        if counts.is_near_model():
            num_kept += 1
            yield counts
        else:
            job.skip(speech.name, key, FAR_FROM_MODEL)
            job.done(-1)  # reading it had counted it as done
    job.require_work()
    if not num_kept and not job.may_be_empty:
        raise QfmllrError(f"nothing was done: no features of '{speech.name}' are near the model")


def _log_iteration(extractor: Eigenvoices, number: int) -> None:
    dim, likelihood, gain = extractor.history[number - 1]
    log.info(
        f"Iteration {number}, dimension {dim}: log-likelihood per frame is {likelihood:.6f}, "
        f"{gain:.6f} above the unadapted model."
    )


def train_on_speech(
    job: Job,
    gmm: Gmm,
    utterances: Iterable[Counts],
    extractor: Eigenvoices,
    options: TrainingOptions,
    checkpoint: Checkpoint,
    stage_dir: str,
) -> Eigenvoices:
    """All of training. It goes on from the checkpoint, if that is from the same run."""
    if stage_dir:
        os.makedirs(stage_dir, exist_ok=True)
    checkpoint.depends_on(repr((options, extractor.history)), *gmm.arrays, extractor.basis)
    store: Spool[CountsBlock] = Spool()  # the unadapted model shares out the frames, just once
    for block in blocks(gmm, utterances):
        checkpoint.depends_on(*block.occupancies, block.deviations)
        store.append(block)

    num_earlier, schedule = len(extractor.history), options.schedule(extractor.dim)
    extractor = checkpoint.load() or extractor
    done = len(extractor.history) - num_earlier
    if done:
        log.info(f"Resuming from '{checkpoint.name}', after {done} of {len(schedule)} iterations.")
        for number in range(num_earlier + 1, num_earlier + done + 1):
            _log_iteration(extractor, number)
    for improved in training.train(gmm, extractor, store, schedule[done:], options, job.map):
        extractor, done = improved, done + 1
        if stage_dir and done % options.num_iters == 0:
            name = os.path.join(stage_dir, f"{extractor.dim}.ie")
            write_object(name, EIGENVOICES, extractor, job.binary)
        if done < len(schedule):
            checkpoint.save(extractor)
        _log_iteration(extractor, num_earlier + done)
    return extractor


def state_stats(
    gmm: Gmm, extractor: Eigenvoices, utterances: Iterable[Counts]
) -> Iterator[tuple[str, StateSums]]:
    """The map step: the sums of one shard of the speech, as an entry for each state."""
    sums = training.accumulate(gmm, extractor, blocks(gmm, utterances))
    for state, part in enumerate(sums.by_state()):
        yield state_key(state), part


def _read_sums(job: Job, rspecifier: str, extractor: Eigenvoices) -> training.BasisSums:
    """The reducers' output, checked to be one whole pass under this extractor."""
    sums, checksum = training.BasisSums(extractor), extractor.checksum()
    missing = set(range(len(extractor.sizes)))
    for key, entry in job.read(rspecifier, STATE_SUMS):
        state = state_of(rspecifier, key)
        with located(f"'{rspecifier}', key '{key}'"):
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
        missing.remove(state)
        job.done()
    job.require_work()
    if missing:
        raise QfmllrError(
            f"'{rspecifier}' lacks {len(missing)} of the {len(extractor.sizes)} states, first "
            f"'{state_key(min(missing))}'; join the output of all the reducers"
        )
    return sums


def update_from_stats(
    job: Job, gmm: Gmm, extractor: Eigenvoices, rspecifier: str, prior_count: float
) -> Eigenvoices:
    """The last step of an iteration on many machines: one update, from the summed statistics."""
    sums = _read_sums(job, rspecifier, extractor)
    extractor = training.update(gmm, extractor, sums, prior_count, job.map)
    _log_iteration(extractor, len(extractor.history))
    job.totals(
        f"Summed over {sums.totals.utterances:.0f} utterances, {sums.totals.frames:g} frames."
    )
    return extractor
