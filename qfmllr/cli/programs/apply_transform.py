from dataclasses import dataclass

from qfmllr.cli.program import Topic, program
from qfmllr.errors import QfmllrError
from qfmllr.io.kaldi.objects import MATRIX
from qfmllr.settings import Settings, setting
from qfmllr.tables.features import read_features
from qfmllr.tables.job import Job
from qfmllr.tables.transforms import TransformTable


@dataclass(frozen=True)
class Options(Settings):
    utt2spk: str = setting("", "Look transforms up by speaker.", metavar="RSPEC")


@program("TRANS FEATS-IN FEATS-OUT", Topic.APPLY, options=Options)
def main(job: Job, trans: str, feats_in: str, feats_out: str, options: Options) -> None:
    """Apply a linear or affine transform to features, as transform-feats does.

    TRANS is one matrix, or a table by utterance, or with --utt2spk a table by speaker.
    """
    transforms = TransformTable(job, trans, options.utt2spk, feats_in)
    # Kaldi's program takes any numbers: the features may be log-likelihoods, with -inf among them.
    utterances = job.read(feats_in, MATRIX) if job.lenient else read_features(job, feats_in)
    writer = job.write(feats_out, MATRIX)
    for key, feats in utterances:
        if not feats.size:
            raise QfmllrError(f"'{feats_in}', key '{key}': the utterance has no frames")
        if transforms.matrix_for(key, *feats.shape) is not None:
            writer.write(key, transforms.apply_latest(feats))
            job.done()
    job.totals(*transforms.totals(job.num_skipped))
