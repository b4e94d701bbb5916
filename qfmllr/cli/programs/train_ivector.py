import os
from dataclasses import dataclass

from qfmllr.adapt.ivector import CountOptions, TrainingOptions
from qfmllr.adapt.ivector.growth import grow
from qfmllr.cli.program import Topic, program
from qfmllr.errors import QfmllrError
from qfmllr.io.files import put_object
from qfmllr.io.kaldi.models import read_model
from qfmllr.io.methods.eigenvoices import EIGENVOICES, check_storable, history_table
from qfmllr.model.methods.eigenvoices import Eigenvoices
from qfmllr.settings import setting
from qfmllr.tables.job import Job
from qfmllr.tables.speech import Speech, SpeechOptions
from qfmllr.workflow.checkpoint import Checkpoint
from qfmllr.workflow.ivector_training import train_on_speech, training_counts, update_from_stats
from qfmllr.workflow.ivectors import read_extractor


@dataclass(frozen=True)
class Options(CountOptions):
    ivector_extractor: str = setting("", "Start from this extractor.", metavar="FILE")
    checkpoint: str = setting(
        "", "Where each iteration is saved; by default, EXTRACTOR.checkpoint.", metavar="FILE"
    )
    stage_dir: str = setting("", "Write each stage's extractor here, as DIM.ie.", metavar="DIR")
    history: str = setting("", "Write each iteration's log-likelihood as a table.", metavar="FILE")
    grow: bool = setting(False, "Only add directions; the arguments are MODEL EXTRACTOR.")
    from_stats: bool = setting(False, "Only one update; the arguments are MODEL STATS EXTRACTOR.")


def _check_mode(
    feats: str | None, post: str | None, options: Options, labels: SpeechOptions
) -> None:
    speech_options = labels != SpeechOptions()
    if options.grow and (options.from_stats or feats is not None or speech_options):
        raise QfmllrError("--grow takes MODEL EXTRACTOR, and no speech or statistics")
    if options.from_stats and (feats is None or post is not None or speech_options):
        raise QfmllrError(
            "--from-stats takes MODEL STATS EXTRACTOR; options about the speech belong to acc-stats"
        )
    if options.from_stats and not options.ivector_extractor:
        raise QfmllrError("--from-stats needs the --ivector-extractor that acc-stats was given")
    if feats is None and not options.grow:
        raise QfmllrError("expected MODEL FEATS [POST] EXTRACTOR, got 2 arguments")


@program(
    "MODEL [FEATS] [POST] EXTRACTOR",
    Topic.PREPARE,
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

    This is Bacchiani's method, for GMM models. For the i-vectors of Kaldi's nnet3 and chain models,
    run train-online-ivector instead.

    POST is left out if MODEL is a single GMM. If a run is killed, the same command resumes it.
    --grow and --from-stats are the first and last steps of training on many machines, around
    acc-stats --type=ivector and sum-stats.
    """
    _check_mode(feats, post, options, labels)
    model, start = read_model(model_in), options.ivector_extractor
    gmm, output = model.gmm, job.output(out)
    history = job.output(options.history) if options.history else None
    extractor = read_extractor(start, gmm) if start else Eigenvoices.empty(gmm)
    checkpoint = Checkpoint("")
    if not options.from_stats:
        check_storable(gmm, dim := training.ivector_dim)
        if dim < extractor.dim:
            raise QfmllrError(
                f"--ivector-dim is {dim}, but --ivector-extractor has {extractor.dim}"
            )
    if feats is None:
        extractor = grow(gmm, extractor, training.ivector_dim, training.seed)
    elif options.from_stats:
        extractor = update_from_stats(job, gmm, extractor, feats, training.prior_count)
    else:
        checkpoint = Checkpoint(
            options.checkpoint or (f"{out}.checkpoint" if output.target else "")
        )
        if checkpoint.name and os.path.realpath(checkpoint.name) == output.target:
            raise QfmllrError("--checkpoint names EXTRACTOR; it needs a file of its own")
        speech = Speech(job, model, feats, post, labels)
        counts = training_counts(job, speech, gmm, options.min_post)
        extractor = train_on_speech(
            job, gmm, counts, extractor, training, checkpoint, options.stage_dir
        )
        job.totals(speech.tally())
    put_object(output, EIGENVOICES, extractor, job.binary)
    if history:
        history.write(history_table(extractor))
        history.prepare()
    output.prepare()
    output.commit()  # only then is the checkpoint of no more use
    checkpoint.remove()
    num_unseen = int((~extractor.basis.any(axis=(1, 2))).sum())
    job.totals(
        f"Wrote a basis of {extractor.dim} dimensions over {gmm.num_gaussians} Gaussians; "
        f"{num_unseen} had no data and will not move."
    )
