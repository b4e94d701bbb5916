from collections.abc import Callable
from dataclasses import dataclass

from qfmllr import kernels
from qfmllr.arrays import Array
from qfmllr.asr.features import cmvn_stats
from qfmllr.asr.pipeline import Pipeline
from qfmllr.cli.program import program
from qfmllr.errors import QfmllrError
from qfmllr.io.objects import DOUBLE_MATRIX, MATRIX, TOKEN
from qfmllr.io.specifiers import parse_rspecifier
from qfmllr.settings import Settings, setting
from qfmllr.tables.features import LARGEST, read_features
from qfmllr.tables.job import Job


@dataclass(frozen=True)
class Options(Settings):
    utt2spk: str = setting("", "Normalise by speaker, not by utterance.", metavar="RSPEC")
    cmvn_stats: str = setting("", "Kaldi's statistics, such as scp:cmvn.scp.", metavar="RSPEC")
    as_is: bool = setting(False, "Only copy: the features are final already.")


def _speaker_stats(job: Job, feats: str, utt2spk: dict[str, str]) -> dict[str, Array]:
    if parse_rspecifier(feats).path in ("", "-", "/dev/stdin"):
        raise QfmllrError("--utt2spk without --cmvn-stats reads FEATS-IN twice, so not from stdin")
    totals: dict[str, Array] = {}
    for key, frames in job.read(feats, MATRIX):
        if key in utt2spk and frames.size and kernels.bounded(frames, LARGEST):
            stats = cmvn_stats(frames)
            if stats.shape == totals.setdefault(utt2spk[key], 0 * stats).shape:
                totals[utt2spk[key]] += stats
    return totals


@program("MODEL-DIR FEATS-IN FEATS-OUT", options=Options)
def main(job: Job, model_dir: str, feats_in: str, feats_out: str, options: Options) -> None:
    """Turn static cepstra into the features of a model directory, ours or Kaldi's.

    Means are removed as cmvn_opts says. Then come splice_opts and final.mat, or else delta_opts.
    Features pass unchanged if the directory has none of these, or they are final.mat's output.
    """
    pipeline = None if options.as_is else Pipeline.read(model_dir)
    utt2spk = dict(job.read(options.utt2spk, TOKEN)) if options.utt2spk else None
    stats_of: Callable[[str], Array | None] | None = None
    if pipeline and pipeline.normalises and options.cmvn_stats:
        stats_of = job.lookup(options.cmvn_stats, DOUBLE_MATRIX).get
    elif pipeline and pipeline.normalises and utt2spk is not None:
        stats_of = _speaker_stats(job, feats_in, utt2spk).get
    writer = job.write(feats_out, MATRIX)

    for key, feats in read_features(job, feats_in):
        dim = feats.shape[1]
        if pipeline is None or (pipeline.output_dim(dim) == dim and not pipeline.accepts(dim)):
            writer.write(key, feats)
            job.done()
            continue
        if not pipeline.accepts(dim):
            raise QfmllrError(
                f"'{feats_in}', key '{key}': dimension {dim} does not fit final.mat in "
                f"'{model_dir}'; are these the static features that the model was trained on?"
            )
        stats = cmvn_stats(feats) if pipeline.normalises and not stats_of else None
        if stats_of:
            if (speaker := key if utt2spk is None else utt2spk.get(key)) is None:
                job.skip(options.utt2spk, key, "the utterance has no speaker")
                continue
            stats = stats_of(speaker)
            if stats is None or stats.shape != (2, dim + 1) or not stats[0, -1] > 0:
                cause = f"there are no statistics of dimension {dim} for '{speaker}'"
                job.skip(options.cmvn_stats or feats_in, key, cause)
                continue
        writer.write(key, pipeline.apply(feats, stats))
        job.done()
    job.totals(f"Done {job.num_done} utterances; {job.num_skipped} had errors.")
