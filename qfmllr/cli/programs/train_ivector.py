import os
from collections.abc import Iterable
from dataclasses import dataclass

from qfmllr import log
from qfmllr.adapt.ivector import Block, CountOptions, Counts, blocks
from qfmllr.adapt.ivector_training import TrainingOptions, grow, train, update
from qfmllr.cli.program import program
from qfmllr.errors import QfmllrError
from qfmllr.io.files import put_object, write_object
from qfmllr.io.inputs import MAX_BYTES
from qfmllr.io.ivector import EXTRACTOR, MAX_DIM
from qfmllr.io.models import read_model
from qfmllr.io.spool import Spool
from qfmllr.model.gmm import Gmm
from qfmllr.model.ivector import Extractor
from qfmllr.settings import setting
from qfmllr.tables.job import Job
from qfmllr.tables.speech import Speech, SpeechOptions
from qfmllr.workflow.checkpoint import Checkpoint
from qfmllr.workflow.ivectors import read_extractor, read_sums, training_counts


@dataclass(frozen=True)
class Options(CountOptions):
    ivector_extractor: str = setting("", "Start from this extractor.", metavar="FILE")
    checkpoint: str = setting(
        "", "Where each iteration is saved; by default, EXTRACTOR.checkpoint.", metavar="FILE"
    )
    stage_dir: str = setting("", "Write each stage's extractor here, as DIM.ie.", metavar="DIR")
    history: str = setting("", "Write each iteration's log-likelihood as a table.", metavar="FILE")
    grow: bool = setting(False, "Only add directions; the arguments are MODEL EXTRACTOR.")
    from_stats: bool = setting(False, "One update alone; the arguments are MODEL STATS EXTRACTOR.")


def _check_mode(feats: str | None, post: str | None, options: Options, plain: bool) -> None:
    if options.grow and (options.from_stats or feats is not None or not plain):
        raise QfmllrError("--grow takes MODEL EXTRACTOR, and no speech or statistics")
    if options.from_stats and (feats is None or post is not None or not plain):
        raise QfmllrError(
            "--from-stats takes MODEL STATS EXTRACTOR; options about the speech belong to acc-stats"
        )
    if options.from_stats and not options.ivector_extractor:
        raise QfmllrError("--from-stats needs the --ivector-extractor that acc-stats was given")
    if feats is None and not options.grow:
        raise QfmllrError("expected MODEL FEATS [POST] EXTRACTOR, got 2 arguments")


def _check_dim(gmm: Gmm, start: Extractor, dim: int) -> None:
    most = min(MAX_DIM, MAX_BYTES // (4 * gmm.num_gaussians * gmm.dim))
    if dim > most:
        raise QfmllrError(f"--ivector-dim is {dim}, but the limit for this model is {most}")
    if dim < start.dim:
        raise QfmllrError(f"--ivector-dim is {dim}, but --ivector-extractor has {start.dim}")


def _log_iteration(extractor: Extractor, number: int) -> None:
    dim, likelihood, gain = extractor.history[number - 1]
    log.info(
        f"Iteration {number}, dimension {dim}: log-likelihood per frame is {likelihood:.6f}, "
        f"{gain:.6f} above the unadapted model."
    )


def _history(extractor: Extractor) -> bytes:
    rows = (b"%d\t%d\t%.6f\t%.6f\n" % (n, *step) for n, step in enumerate(extractor.history, 1))
    return b"iteration\tdim\tloglike\tgain\n" + b"".join(rows)


def _from_speech(
    job: Job,
    gmm: Gmm,
    speech: Iterable[Counts],
    extractor: Extractor,
    checkpoint: Checkpoint,
    training: TrainingOptions,
    options: Options,
) -> Extractor:
    if options.stage_dir:
        os.makedirs(options.stage_dir, exist_ok=True)
    checkpoint.depends_on(repr((training, extractor.history)), *gmm.arrays, extractor.basis)
    store: Spool[Block] = Spool()  # the unadapted model shares out the frames, just once
    for block in blocks(gmm, speech):
        checkpoint.depends_on(*block.occupancies, block.deviations)
        store.append(block)

    earlier, schedule = len(extractor.history), training.schedule(extractor.dim)
    extractor = checkpoint.load() or extractor
    if done := len(extractor.history) - earlier:
        log.info(f"Resuming from '{checkpoint.name}', after {done} of {len(schedule)} iterations.")
        for number in range(earlier + 1, earlier + done + 1):
            _log_iteration(extractor, number)
    for extractor in train(gmm, extractor, store, schedule[done:], training, job.map):  # noqa: B020
        done += 1
        if options.stage_dir and done % training.num_iters == 0:
            name = os.path.join(options.stage_dir, f"{extractor.dim}.ie")
            write_object(name, EXTRACTOR, extractor, job.binary)
        if done < len(schedule):
            checkpoint.save(extractor)
        _log_iteration(extractor, earlier + done)
    return extractor


@program(
    "MODEL [FEATS] [POST] EXTRACTOR",
    training=TrainingOptions,
    options=Options,
    labels=SpeechOptions,
)
def main(
    job: Job,
    model_in: str,
    feats: str | None,
    post: str | None,
    out: str,
    training: TrainingOptions,
    options: Options,
    labels: SpeechOptions,
) -> None:
    """Train an eigenvoice basis over the model's Gaussians, each utterance being its own speaker.

    POST is left out if MODEL is a single GMM. If a run is killed, the same command resumes it.
    --grow and --from-stats are the first and last steps of training on many machines, around
    acc-stats --type=ivector and sum-stats.
    """
    _check_mode(feats, post, options, labels == SpeechOptions())
    model, start = read_model(model_in), options.ivector_extractor
    gmm, output = model.gmm, job.output(out)
    history = job.output(options.history) if options.history else None
    extractor = read_extractor(start, gmm) if start else Extractor.empty(gmm)
    checkpoint = Checkpoint("")
    if not options.from_stats:
        _check_dim(gmm, extractor, training.ivector_dim)
    if feats is None:
        extractor = grow(gmm, extractor, training.ivector_dim, training.seed)
    elif options.from_stats:
        sums = read_sums(job, feats, extractor)
        extractor = update(gmm, extractor, sums, training.prior_count, job.map)
        _log_iteration(extractor, len(extractor.history))
        job.totals(
            f"Summed over {sums.totals.utterances:.0f} utterances, {sums.totals.frames:g} frames."
        )
    else:
        checkpoint = Checkpoint(
            options.checkpoint or (f"{out}.checkpoint" if output.target else "")
        )
        if checkpoint.name and os.path.realpath(checkpoint.name) == output.target:
            raise QfmllrError("--checkpoint names EXTRACTOR; it needs a file of its own")
        speech = Speech(job, model, feats, post, labels)
        counts = training_counts(job, feats, speech, gmm, options.min_post)
        extractor = _from_speech(job, gmm, counts, extractor, checkpoint, training, options)
        job.totals(speech.tally())
    put_object(output, EXTRACTOR, extractor, job.binary)
    if history:
        history.write(_history(extractor))
        history.prepare()
    output.prepare()
    output.commit()  # only then is the checkpoint of no more use
    checkpoint.remove()
    still = int((~extractor.basis.any(axis=(1, 2))).sum())
    job.totals(
        f"Wrote a basis of {extractor.dim} dimensions over {gmm.num_gaussians} Gaussians; "
        f"{still} had no data and will not move."
    )
