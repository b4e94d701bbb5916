from dataclasses import dataclass

from qfmllr.cli.program import program
from qfmllr.io.files import read_object
from qfmllr.io.kaldi.online_ivector.objects import IVECTOR_MODEL
from qfmllr.settings import Settings, setting
from qfmllr.tables.job import Job
from qfmllr.workflow.online_ivector.tables import GivenPosteriors, speakers, write_ivectors


@dataclass(frozen=True)
class Options(Settings):
    spk2utt: str = setting("", "Write an i-vector for each speaker.", metavar="RSPEC")
    acoustic_weight: float = setting(1.0, "Scales the posteriors.", low=0)
    max_count: float = setting(0.0, "Scale larger counts down to this; 0 never does.")
    compute_objf_change: bool = setting(True, "Has no effect.")


@program("MODEL FEATS POST IVECTORS", options=Options)
def main(job: Job, model_in: str, feats: str, post: str, out: str, options: Options) -> None:
    """Extract an i-vector for each utterance or speaker, from features and a UBM's posteriors.

    This is qfmllr's stand-in for Kaldi's program, and is there only for Kaldi's scripts.
    """
    model = read_object(model_in, IVECTOR_MODEL)
    label = GivenPosteriors(job, model, feats, post)
    speech = ((key, label(own)) for key, own in speakers(job, options.spk2utt, feats))
    write_ivectors(job, model, speech, out, options.acoustic_weight, options.max_count)
