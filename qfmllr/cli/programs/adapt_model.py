from qfmllr.cli.program import Topic, program
from qfmllr.errors import QfmllrError
from qfmllr.io.kaldi.models import MODEL, read_model, refuse_zip_name
from qfmllr.model.methods.class_scorer import as_diagonal_model
from qfmllr.tables.job import Job
from qfmllr.workflow.scoring import Scoring, ScoringOptions


@program("MODEL-IN KEY MODEL-OUT", Topic.APPLY, scoring=ScoringOptions)
def main(job: Job, model_in: str, key: str, model_out: str, scoring: ScoringOptions) -> None:
    """Write the model as adapted to one speaker, for Kaldi's own decoders.

    KEY picks the speaker's entry in the tables. The result must still be diagonal: mean MLLR,
    diagonal variance transforms, i-vectors and diagonal feature transforms all qualify. The full
    transforms in the trans.ark of `adapt` do not; `adapt --write-model` writes a whole model.
    """
    if not (scoring.mllr or scoring.ivectors or scoring.transform):
        raise QfmllrError("there is nothing to apply: give --mllr, --ivectors or --transform")
    refuse_zip_name(model_out)
    model = read_model(model_in)
    if (scorer := Scoring(job, model, scoring).scorer(key)) is None:
        return
    if (gmm := as_diagonal_model(scorer)) is None:
        raise QfmllrError(
            f"'{scoring.mllr or scoring.transform}', key '{key}': the adapted model has full "
            "covariances, which a model file cannot hold. That is so for any full transform of "
            "the features, such as those in the trans.ark of 'qfmllr adapt'. To get a new model, "
            "run 'qfmllr adapt --write-model'; to decode with this transform, apply it to the "
            "features, or pipe compute-lik into latgen-faster-mapped"
        )
    job.save(model_out, MODEL, model._replace(gmm=gmm))
    job.done()
    job.totals(f"Adapted the model to {key}.")
