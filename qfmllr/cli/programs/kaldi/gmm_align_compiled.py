from qfmllr.cli.program import program
from qfmllr.io.kaldi.models import read_hmms
from qfmllr.tables.job import Job
from qfmllr.workflow.drop_in.compiled_graphs import AlignOptions, GraphAligner


@program("MODEL GRAPHS FEATS ALI [SCORES]", options=AlignOptions)
def main(
    job: Job,
    model: str,
    graphs: str,
    feats: str,
    ali: str,
    scores: str | None,
    options: AlignOptions,
) -> None:
    """Align features with the graphs from compile-train-graphs.

    This is qfmllr's stand-in for Kaldi's program, and is there only for Kaldi's scripts.
    """
    GraphAligner(*read_hmms(model), options).run(job, graphs, feats, ali, scores)
