from itertools import islice

from qfmllr.asr.hmm import flat_start
from qfmllr.cli.program import Topic, program
from qfmllr.io.kaldi.models import MODEL
from qfmllr.model.transitions import Model
from qfmllr.tables.features import read_features
from qfmllr.tables.job import Job
from qfmllr.workflow.recognition import joined


@program("LANG-DIR FEATS MODEL", Topic.TRAIN)
def main(job: Job, lang: str, feats: str, model: str) -> None:
    """Make a flat model: three states a phone, all with the Gaussian of the first utterances."""
    from qfmllr.io.kaldi.lang import read_lang

    num_phones = len(read_lang(lang).phones) - 1
    first = [frames for _, frames in islice(read_features(job, feats), 100)]
    (frames,) = joined(job, [(part,) for part in first if part.shape[1] == first[0].shape[1]])
    gmm, transitions = flat_start(num_phones, frames)
    job.save(model, MODEL, Model(gmm, transitions))
    job.totals(f"Wrote {gmm.num_pdfs} states of dimension {gmm.dim}.")
