"""From static cepstra to a model's features, as the files in its directory say. Kaldi's do too."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from qfmllr.arrays import Array
from qfmllr.errors import QfmllrError
from qfmllr.frontend.features import (
    cmvn_stats,
    delta_matrix,
    mean_and_scale,
    splice,
)
from qfmllr.frontend.online_cmvn import OnlineCmvn, WindowOptions
from qfmllr.frontend.pitch import ONLINE_PROCESSING, PitchOptions
from qfmllr.io.files import read_object
from qfmllr.io.kaldi.config import read_options, read_settings
from qfmllr.io.kaldi.objects import DOUBLE_MATRIX, MATRIX
from qfmllr.model.methods.transforms import PreparedTransform
from qfmllr.settings import Settings, setting

_WIDEST_CONTEXT = 200  # frames on either side
_SPLICE_FILES = ("splice_opts", "splice.conf", "conf/splice.conf")


@dataclass(frozen=True)
class CmvnOptions(Settings):
    norm_means: bool = setting(True, "Remove the speaker's mean.")
    norm_vars: bool = setting(False, "Then scale to unit variance.")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.norm_vars and not self.norm_means:
            raise QfmllrError("--norm-vars needs --norm-means")


@dataclass(frozen=True)
class Splicing(Settings):
    left_context: int = setting(4, "Frames before.", low=0)
    right_context: int = setting(4, "Frames after.", low=0)

    def __post_init__(self) -> None:
        super().__post_init__()
        if max(self.left_context, self.right_context) > _WIDEST_CONTEXT:
            raise QfmllrError(f"the context is over {_WIDEST_CONTEXT} frames")

    @property
    def num_frames(self) -> int:
        return self.left_context + 1 + self.right_context


@dataclass(frozen=True)
class Deltas(Settings):
    delta_order: int = setting(2, "1 adds deltas, and 2 their deltas too.", low=0)
    delta_window: int = setting(2, "Frames on each side of a delta.", low=1)

    def __post_init__(self) -> None:
        super().__post_init__()
        if max(self.delta_order, 1) * self.delta_window > _WIDEST_CONTEXT:
            raise QfmllrError(f"the deltas reach over {_WIDEST_CONTEXT} frames")


def _find(directory: str, *names: str) -> str | None:
    paths = (os.path.join(directory, name) for name in names)
    return next(filter(os.path.lexists, paths), None)  # a broken link is an error, not an absence


def _read_normalisation(directory: str) -> tuple[CmvnOptions, OnlineCmvn | None] | None:
    path = _find(directory, "online_cmvn.conf", "conf/online_cmvn.conf")
    # prepare_online_decoding.sh copies cmvn_opts, but trains final.oalimdl on online normalisation.
    is_online = path and _find(directory, "final.oalimdl")
    if not is_online and (by_speaker := _find(directory, "cmvn_opts")):
        return read_settings(by_speaker, [CmvnOptions])[0], None
    if not path:
        return None
    cmvn, online = read_settings(path, [CmvnOptions, WindowOptions])
    if not cmvn.norm_means:
        return cmvn, None
    stats_path = os.path.join(directory, "global_cmvn.stats")
    stats = read_object(stats_path, DOUBLE_MATRIX)
    if len(stats) != 2 or not np.isfinite(stats).all() or not stats[0, -1] > 0:
        raise QfmllrError(f"'{stats_path}' does not hold the statistics of mean normalisation")
    return cmvn, OnlineCmvn(stats, online.cmn_window, online.speaker_frames, online.global_frames)


@dataclass(frozen=True)
class Pipeline:
    """Mean normalisation; then deltas, or splicing and perhaps a matrix such as LDA's.

    The default is Kaldi's for a model with deltas. Any number of threads may share one.
    """

    context: Splicing | Deltas = field(default_factory=Deltas)
    matrix: Array | None = None  # linear or affine, on the spliced frames
    cmvn: CmvnOptions = field(default_factory=CmvnOptions)
    num_pitch: int = 0  # the input's last columns are pitch, which is not normalised
    online: OnlineCmvn | None = None  # if so, the mean is that of a sliding window
    _transforms: dict[int, PreparedTransform] = field(default_factory=dict, init=False, repr=False)

    def __post_init__(self) -> None:
        if self.matrix is not None and not isinstance(self.context, Splicing):
            raise QfmllrError("a pipeline with a matrix splices, and has no deltas")

    @classmethod
    def read(cls, directory: str) -> "Pipeline | None":
        """None if the directory says nothing about features."""
        if not os.path.isdir(directory):
            raise QfmllrError(
                f"'{directory}' is not a directory; a model directory is expected here"
            )
        normalisation = _read_normalisation(directory)
        cmvn, online = normalisation or (CmvnOptions(), None)
        num_pitch = 0
        if online and (processing := _find(directory, ONLINE_PROCESSING)):
            num_pitch = read_settings(processing, [PitchOptions])[0].dim
            of_cepstra = np.delete(online.global_stats, np.s_[-1 - num_pitch : -1], axis=1)
            online = replace(online, global_stats=of_cepstra)
        matrix_path, delta_path = _find(directory, "final.mat"), _find(directory, "delta_opts")
        # Kaldi's scripts leave an empty splice_opts in the directories of models with deltas.
        splice_paths = [_find(directory, name) for name in _SPLICE_FILES]
        splice_path = next((path for path in splice_paths if path and read_options(path)), None)
        if not (normalisation or matrix_path or delta_path or any(splice_paths)):
            return None
        if not (matrix_path or splice_path):
            deltas = read_settings(delta_path, [Deltas])[0] if delta_path else Deltas()
            return cls(deltas, None, cmvn, num_pitch, online)
        splicing = read_settings(splice_path, [Splicing])[0] if splice_path else Splicing()
        matrix = read_object(matrix_path, MATRIX) if matrix_path else None
        if matrix is not None and not (matrix.size and np.isfinite(matrix).all()):
            raise QfmllrError(f"'{matrix_path}' is empty, or holds NaN or infinity")
        return cls(splicing, matrix, cmvn, num_pitch, online)

    @property
    def normalises(self) -> bool:
        return self.cmvn.norm_means

    def accepts(self, dim: int) -> bool:
        """Whether static features, with their pitch, may have this dimension."""
        if self.online and self.online.global_stats.shape[1] != dim - self.num_pitch + 1:
            return False
        if self.matrix is None or isinstance(self.context, Deltas):
            return dim > self.num_pitch
        return self.matrix.shape[1] - dim * self.context.num_frames in (0, 1)

    def output_dim(self, dim: int) -> int:
        if isinstance(self.context, Deltas):
            return dim * (1 + self.context.delta_order)
        return dim * self.context.num_frames if self.matrix is None else len(self.matrix)

    def describe(self) -> str:
        """The steps after normalisation, for a message."""
        if isinstance(self.context, Deltas):
            return f"deltas of order {self.context.delta_order}"
        spliced = f"{self.context.num_frames} spliced frames"
        if self.matrix is None:
            return spliced
        return f"{spliced} and a matrix of {len(self.matrix)} x {self.matrix.shape[1]}"

    def apply(self, feats: Array, cmvn: Array | None) -> Array:
        """(T, output_dim) float32 from one utterance's (T, d) static features.

        `cmvn` holds the speaker's statistics: for online normalisation, those of the earlier
        utterances, if any. Otherwise None leaves the mean alone.
        """
        return self.for_speaker(feats.shape[1], cmvn)(feats)

    def apply_to_speaker(self, utterances: Sequence[Array]) -> list[Array]:
        """The model's features for all of a speaker's utterances, normalised together."""
        if not (self.normalises and any(map(len, utterances))):
            return [self.apply(feats, None) for feats in utterances]
        if not self.online:
            return list(
                map(self.for_speaker(utterances[0].shape[1], cmvn_stats(*utterances)), utterances)
            )
        results, earlier = [], cmvn_stats(utterances[0][:0])
        for feats in utterances:
            results.append(self.apply(feats, earlier if earlier[0, -1] else None))
            earlier += cmvn_stats(feats)
        return results

    def for_speaker(self, dim: int, cmvn: Array | None) -> Callable[[Array], Array]:
        """`apply` with these statistics, for static features of this dimension."""
        if not self.accepts(dim):
            raise QfmllrError(f"static features of dimension {dim} do not fit {self.describe()}")
        num_cepstra = dim - self.num_pitch
        if cmvn is not None and self.num_pitch:
            cmvn = cmvn[:, [*range(num_cepstra), -1]]
        mean, scale = np.zeros(dim, np.float32), np.ones(dim, np.float32)
        if cmvn is not None and self.normalises and not self.online:
            mean[:num_cepstra], scale[:num_cepstra] = mean_and_scale(cmvn, self.cmvn.norm_vars)

        def features(feats: Array) -> Array:
            if self.online:
                feats = feats.astype(np.float32)
                cepstra = feats[:, :num_cepstra]
                cepstra[:] = self.online.apply(cepstra, cmvn, self.cmvn.norm_vars)
            if isinstance(self.context, Splicing) and self.matrix is None:
                left, right = self.context.left_context, self.context.right_context
                return splice((feats - mean) * scale, left, right)
            return self._transform(dim)(feats, (mean, scale))

        return features

    def _transform(self, dim: int) -> PreparedTransform:
        if dim not in self._transforms:
            context, matrix = self.context, self.matrix
            if isinstance(context, Deltas):
                matrix = delta_matrix(dim, context.delta_order, context.delta_window)
                left = right = context.delta_order * context.delta_window
            else:
                left, right = context.left_context, context.right_context
            assert matrix is not None
            self._transforms[dim] = PreparedTransform(matrix, dim, left, right)
        return self._transforms[dim]
