from dataclasses import dataclass
from functools import reduce
from itertools import chain
from operator import add

from qfmllr.adapt.map import ModelAdapter, ModelOptions
from qfmllr.adapt.map.accumulation import accumulate
from qfmllr.cli.program import Topic, program
from qfmllr.errors import QfmllrError, located
from qfmllr.io.kaldi.models import MODEL, read_model, refuse_zip_name
from qfmllr.io.methods.stats import STATS
from qfmllr.settings import Settings, setting
from qfmllr.tables.job import Job
from qfmllr.tables.speech import Speech, SpeechOptions


@dataclass(frozen=True)
class Options(Settings):
    from_stats: bool = setting(False, "FEATS is a table from acc-stats --type=map; omit POST.")


@program(
    "MODEL FEATS [POST] NEW-MODEL",
    Topic.ESTIMATE,
    options=Options,
    update=ModelOptions,
    speech_options=SpeechOptions,
)
def main(
    job: Job,
    model_in: str,
    feats: str,
    post: str | None,
    model_out: str,
    options: Options,
    update: ModelOptions,
    speech_options: SpeechOptions,
) -> None:
    """Adapt a model file to all the speech by MAP, perhaps after MLLR.

    The defaults give the model of Kaldi's train_map.sh. For a speaker-adaptively trained model,
    give adapted features, or the speakers' transforms as --init-transform with --spk2utt.
    `adapt --write-model` does the whole job from audio, and also adapts the alignment model.
    """
    refuse_zip_name(model_out)
    model = read_model(model_in)
    if options.from_stats:
        if post is not None or speech_options != SpeechOptions():
            raise QfmllrError(
                "--from-stats takes MODEL STATS NEW-MODEL; options about the speech belong to "
                "acc-stats"
            )
        entries = (stats for _, stats in job.read(feats, STATS))
        if (first := next(entries, None)) is None:
            return
        with located(f"'{feats}'"):
            stats = reduce(add, entries, first)
        job.done()
    else:
        speech = Speech(job, model, feats, post, speech_options)
        stats = accumulate(model.gmm, chain.from_iterable(own.batches() for own in speech))
        job.totals(speech.tally())
    job.require_work()
    with located(f"'{feats}'"):
        gmm, count = ModelAdapter(model.gmm, update).from_stats(model.gmm, stats)
    job.save(model_out, MODEL, model._replace(gmm=gmm))
    job.totals(f"Adapted {gmm.num_gaussians} Gaussians to {count:g} frames.")
