"""The file of a learned fMLLR prior."""

import numpy as np

from qfmllr.errors import FormatError
from qfmllr.io.kaldi.tokens import Codec, Decoder, Encoder
from qfmllr.model.methods.fmllr_prior import FmllrPrior, ModelMoments

PRIOR_TOKEN = "<FmllrPrior>"
_VERSION = 1
_LARGEST = 1e15  # far beyond any true entry, and safe to square in float32


def _open(source: Decoder) -> None:
    if source.next_is(b"<BASISFMLLRPARAM>"):
        raise FormatError("this is Kaldi's fMLLR basis, not a prior; run train-fmllr-prior")
    if not source.next_is(PRIOR_TOKEN.encode()):
        raise FormatError(
            f"it does not start with {PRIOR_TOKEN}; train-fmllr-prior makes a prior from transforms"
        )
    source.expect(PRIOR_TOKEN)
    source.version(_VERSION)


def _read(source: Decoder) -> FmllrPrior:
    _open(source)
    source.expect("<NumSpeakers>")
    num_speakers = source.integer()
    source.expect("<DataWeight>")
    data_weight = source.number()
    source.expect("<GrowthCount>")
    growth_count = source.number()
    source.expect("<FloorCount>")
    floor_count = source.number()
    source.expect("<MaxCount>")
    max_count = source.number()
    source.expect("<ModelMoments>")
    moments = ModelMoments(
        source.vector(np.float64), source.vector(np.float64), source.matrix(np.float64)
    )
    source.expect("<Mean>")
    mean = source.matrix(np.float64)
    source.expect("<Deviations>")
    rows = source.matrix()
    source.expect("</FmllrPrior>")

    d = len(mean)
    shapes = [array.shape for array in (*moments, mean)]
    if shapes != [(d,), (d,), (d, d), (d, d + 1)] or not rows.size or rows.shape[1] != mean.size:
        raise FormatError("the parts of the prior do not fit together")
    if not all(np.abs(array).max() < _LARGEST for array in (*moments, mean, rows)):
        raise FormatError("the prior holds NaN, infinity or an absurd number")
    settings = floor_count, data_weight, growth_count, max_count
    scales = np.r_[settings, moments.precisions, np.diag(moments.covariance)]
    if not (np.all((scales > 1 / _LARGEST) & (scales < _LARGEST)) and num_speakers > 0):
        raise FormatError("the prior has a weight, count or variance that is not positive")
    if np.linalg.slogdet(mean[:, :-1])[0] <= 0:
        raise FormatError("the prior's mean is singular or a reflection")
    deviations = rows.reshape(-1, d, d + 1)
    return FmllrPrior(mean, deviations, *settings, moments, num_speakers)


def _write(out: Encoder, prior: FmllrPrior) -> None:
    out.token(PRIOR_TOKEN)
    out.version(_VERSION)
    out.token("<NumSpeakers>")
    out.integer(prior.num_speakers)
    out.token("<DataWeight>")
    out.number(prior.data_weight, np.float64)
    out.token("<GrowthCount>")
    out.number(prior.growth_count, np.float64)
    out.token("<FloorCount>")
    out.number(prior.floor_count, np.float64)
    out.token("<MaxCount>")
    out.number(prior.max_count, np.float64)
    out.token("<ModelMoments>")
    out.vector(prior.moments.precisions, np.float64)
    out.vector(prior.moments.mean, np.float64)
    out.matrix(prior.moments.covariance, np.float64)
    out.token("<Mean>")
    out.matrix(prior.mean, np.float64)
    out.token("<Deviations>")
    out.matrix(prior.deviations.reshape(len(prior.deviations), -1))
    out.token("</FmllrPrior>")
    out.newline()


FMLLR_PRIOR = Codec("fMLLR priors", _read, _write)
