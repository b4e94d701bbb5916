from qfmllr.cli.program import program
from qfmllr.tables.job import Job
from qfmllr.workflow.drop_in.online_ivectors import OnlineOptions, extract_online


@program("SPK2UTT FEATS IVECTORS", options=OnlineOptions)
def main(job: Job, spk2utt: str, feats: str, ivectors: str, options: OnlineOptions) -> None:
    """Extract an i-vector every few frames, from plain cepstra.

    This is qfmllr's stand-in for Kaldi's program, and is there only for Kaldi's scripts.
    """
    extract_online(job, spk2utt, feats, ivectors, options)
