"""From static cepstra to a model's features, as the files in its directory say. Kaldi's do too."""

import os
from dataclasses import dataclass

from qfmllr.arrays import Array
from qfmllr.asr.features import add_deltas, normalise, splice
from qfmllr.errors import QfmllrError
from qfmllr.io.files import read_lines, read_object
from qfmllr.io.objects import MATRIX
from qfmllr.model.transforms import apply_transform

_DEFAULTS = {
    "cmvn_opts": {"norm-means": 1, "norm-vars": 0},
    "delta_opts": {"delta-order": 2, "delta-window": 2},
    "splice_opts": {"left-context": 4, "right-context": 4},
}
_TRUTH = {"": "1", "true": "1", "t": "1", "false": "0", "f": "0"}


def _read_options(path: str, defaults: dict[str, int]) -> dict[str, int]:
    options = dict(defaults)
    for word in " ".join(read_lines(path)).split() if os.path.exists(path) else []:
        name, _, value = word.removeprefix("--").replace("_", "-").partition("=")
        value = _TRUTH.get(value.lower(), value)
        if (
            name not in defaults
            or not value.isdecimal()
            or (name, int(value)) == ("delta-window", 0)
        ):
            known = " and ".join(f"--{name}" for name in defaults)
            raise QfmllrError(f"'{path}': cannot apply '{word}'; only {known} are supported")
        options[name] = int(value)
    return options


@dataclass(frozen=True)
class Pipeline:
    """Mean normalisation; then splicing and final.mat, or else deltas."""

    options: dict[str, int]
    spliced: bool
    matrix: Array | None

    @classmethod
    def read(cls, directory: str) -> "Pipeline | None":
        """None if the directory says nothing about features."""
        if not os.path.isdir(directory):
            raise QfmllrError(f"'{directory}' is not a directory; a model directory belongs here")
        present = set(os.listdir(directory)) & {*_DEFAULTS, "final.mat"}
        options: dict[str, int] = {}
        for name, defaults in _DEFAULTS.items():
            options |= _read_options(f"{directory}/{name}", defaults)
        matrix = read_object(f"{directory}/final.mat", MATRIX) if "final.mat" in present else None
        # Kaldi's scripts leave an empty splice_opts in directories of models with deltas.
        spliced = matrix is not None or (
            "splice_opts" in present and any(read_lines(f"{directory}/splice_opts"))
        )
        return cls(options, spliced, matrix) if present else None

    @property
    def normalises(self) -> bool:
        return bool(self.options["norm-means"])

    def accepts(self, dim: int) -> bool:
        """Whether static features may have this dimension."""
        width = dim * (self.options["left-context"] + 1 + self.options["right-context"])
        return self.matrix is None or self.matrix.shape[1] in (width, width + 1)

    def is_output(self, dim: int) -> bool:
        """Whether features of this dimension can only have been through the pipeline already."""
        return self.matrix is not None and dim == len(self.matrix) and not self.accepts(dim)

    def apply(self, feats: Array, cmvn: Array | None) -> Array:
        """`cmvn` holds the speaker's statistics, where the pipeline normalises."""
        options = self.options
        if cmvn is not None:
            feats = normalise(feats, cmvn, bool(options["norm-vars"]))
        if not self.spliced:
            return add_deltas(feats, options["delta-order"], options["delta-window"])
        feats = splice(feats, options["left-context"], options["right-context"])
        return feats if self.matrix is None else apply_transform(self.matrix, feats)
