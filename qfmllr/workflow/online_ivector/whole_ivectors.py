"""extract-ivector with one of Kaldi's extractors: a vector for a whole utterance or speaker."""

import os
from dataclasses import dataclass

import numpy as np

from qfmllr.adapt.online_ivector.options import PosteriorOptions
from qfmllr.adapt.online_ivector.ubm import Selector
from qfmllr.errors import QfmllrError, located
from qfmllr.frontend.features import cmvn_stats
from qfmllr.io.files import read_object
from qfmllr.io.inputs import Input
from qfmllr.io.kaldi.online_ivector.objects import IVECTOR_MODEL, OPENING
from qfmllr.model.gmm import Gmm
from qfmllr.settings import Settings, setting
from qfmllr.tables.job import Job
from qfmllr.workflow.online_ivector import tables
from qfmllr.workflow.online_ivector.folder import Folder, read_ubm, require_pair
from qfmllr.workflow.online_ivector.tables import Labelled, Utterances

_USUAL = PosteriorOptions()
_FARTHEST = 5.0  # in the UBM's standard deviations; cepstra that lack final.mat are near 15


@dataclass(frozen=True)
class WholeOptions(Settings):
    heading = "With one of Kaldi's extractors"

    acoustic_weight: float = setting(
        0.0, "Scales the posteriors.", low=0, shown_default="1 with POST, and else 0.1"
    )
    max_count: float = setting(0.0, "Scale larger counts down to this; 0 never does.", low=0)


def is_kaldis(extractor: str) -> bool:
    """Whether a name is a directory, or a file in Kaldi's format."""
    if not os.path.isfile(extractor):
        return os.path.isdir(extractor)
    with Input(extractor) as source:
        return OPENING.encode() in source.peek(32)


def from_cepstra(
    job: Job, folder: str, feats: str, spk2utt: str, out: str, options: WholeOptions
) -> None:
    """The extractor's directory makes the features and the posteriors."""
    extractor = Folder(folder).read()
    normalisation = extractor.features.normalisation
    select = Selector(extractor.ubm, _USUAL.num_gselect, _USUAL.min_post)
    total = np.zeros_like(normalisation.global_stats)

    def labelled(utterances: Utterances) -> Labelled:
        earlier = np.zeros_like(total)
        for key, frames in utterances:
            with located(f"'{feats}', key '{key}'"):
                cepstra = normalisation.without_pitch(frames)
            choosing, summed = extractor.project(cepstra, normalisation.apply(cepstra, earlier))
            earlier += cmvn_stats(cepstra)
            job.done()
            yield summed, select(choosing)[0]
        total[:] += earlier

    speech = ((key, labelled(own)) for key, own in tables.speakers(job, spk2utt, feats))
    scale = options.acoustic_weight or _USUAL.posterior_scale
    tables.write_ivectors(job, extractor.model, speech, out, scale, options.max_count)
    if cause := normalisation.misfit(total):
        raise QfmllrError(f"'{feats}' does not have the cepstra that '{folder}' takes: {cause}")


def _near(ubm: Gmm, table: str, utterances: Utterances) -> Utterances:
    """Cepstra often have the dimension of the features that are made from them, so check more."""
    mean = ubm.weights @ ubm.means
    variance = ubm.weights @ (ubm.variances + (ubm.means - mean) ** 2)
    for key, feats in utterances:
        tables.require_dimension(table, key, feats, ubm.dim)
        if np.median(np.mean((feats - mean) ** 2, axis=0) / variance) > _FARTHEST**2:
            raise QfmllrError(
                f"'{table}', key '{key}': these are not the UBM's features. For plain cepstra, "
                "leave out MODEL and give the extractor's directory"
            )
        yield key, feats


def from_features(
    job: Job,
    names: tuple[str, str],
    feats: str,
    post: str | None,
    spk2utt: str,
    out: str,
    options: WholeOptions,
) -> None:
    """The names are final.dubm and final.ie. FEATS have been through splicing and final.mat."""
    ubm, model = read_ubm(names[0]), read_object(names[1], IVECTOR_MODEL)
    require_pair(ubm, model, *names)
    select = Selector(ubm, _USUAL.num_gselect, _USUAL.min_post)

    def selected(utterances: Utterances) -> Labelled:
        for _, frames in utterances:
            job.done()
            yield frames, select(frames)[0]

    label = tables.GivenPosteriors(job, model, feats, post) if post else selected
    speech = (
        (key, label(_near(ubm, feats, own))) for key, own in tables.speakers(job, spk2utt, feats)
    )
    scale = options.acoustic_weight or (1.0 if post else _USUAL.posterior_scale)
    tables.write_ivectors(job, model, speech, out, scale, options.max_count)
