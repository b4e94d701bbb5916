"""The options of MLLR."""

import math
from dataclasses import dataclass
from typing import Literal

from qfmllr.adapt.structure import BLOCKS_HELP, UPDATE_TYPES
from qfmllr.errors import QfmllrError
from qfmllr.model.methods.results import VARIANCE_TYPES
from qfmllr.settings import Settings, option_name, setting

KALDI_MIN_COUNT = 1000.0
# --wpc-k=auto is this over the number of frames: k = 1000 at 4 seconds, and 200 at 20 seconds. It
# was chosen on the development speakers of egs/mini_librispeech.
AUTO_K_TIMES_FRAMES = 400_000.0


@dataclass(frozen=True)
class VarianceOptions(Settings):
    """What MLLR's statistics depend on."""

    heading = "The MLLR transform"

    variance: str = setting("none", "The variance transform.", choices=("none", *VARIANCE_TYPES))


@dataclass(frozen=True)
class MllrOptions(VarianceOptions):
    """The form of the transforms, and how the mean transform is regularised."""

    heading = "The MLLR transform"

    method: str = setting(
        "ml", "Plain, principal component, or weighted.", choices=("ml", "pc", "wpc")
    )
    update_type: str = setting(
        "full",
        "The form of A; block also makes a full variance transform block-diagonal.",
        choices=UPDATE_TYPES,
        flag="update-type mllr-update-type",
    )
    blocks: str = setting("3", BLOCKS_HELP, metavar="SIZES")
    min_count: float = setting(
        -1.0,
        "Frames needed for a transform.",
        shown_default="1000; for the global transform, fewer with pc and 0 with wpc",
        flag="min-count mllr-min-count",
    )
    num_em_iters: int = setting(1, "Rounds of accumulation and update.", low=1)
    num_iters: int = setting(40, "Sweeps of --elementwise and of efficient-full.", low=0)
    elementwise: bool = setting(False, "Update an entry at a time, inverting no G (Gales 14).")
    num_components: int = setting(15, "For pc: how many components to keep.", low=1)
    wpc_k: float | Literal["auto"] = setting(
        1000.0,
        "For wpc: k in the weights lambda / (lambda + k); auto lowers k as the speech grows.",
        low=0,
        metavar="X|auto",
        auto=True,
    )
    eigenvectors: str = setting(
        "speaker",
        "For pc and wpc: whose components; the paper has model.",
        choices=("speaker", "model"),
    )
    shrink_toward: str = setting(
        "identity",
        "For pc and wpc: where A goes without evidence; the paper has zero.",
        choices=("identity", "zero"),
    )
    standardize: bool = setting(
        True, "For pc and wpc: measure each dimension in its deviation; the paper does not."
    )
    feature_scales: str = setting(
        "",
        "With --standardize=false: take the components as if each dimension were scaled so.",
        metavar="X:Y:...",
    )
    fixed_eigenvalues: bool = setting(
        False, "With --eigenvectors=model: lambda is that of one frame, as in the paper."
    )
    refuse_worse: bool = setting(
        True, "Refuse an update that lowers the likelihood; the paper's pc and wpc do not."
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.method != "ml" and (self.elementwise or self.update_type not in ("full", "block")):
            raise QfmllrError(
                f"{option_name('method')}={self.method} needs a full or block A, and no "
                f"{option_name('elementwise')}"
            )
        if self.feature_scales and self.standardize:
            raise QfmllrError(
                f"{option_name('feature_scales')} needs {option_name('standardize')}=false"
            )
        if self.fixed_eigenvalues and (self.eigenvectors != "model" or self.wpc_k == "auto"):
            raise QfmllrError(
                f"{option_name('fixed_eigenvalues')} needs {option_name('eigenvectors')}=model, "
                f"and a number as {option_name('wpc_k')}"
            )

    def scales(self, dim: int) -> list[float]:
        """Those of `feature_scales`, or else ones."""
        if not self.feature_scales:
            return [1.0] * dim
        try:
            scales = [float(part) for part in self.feature_scales.split(":")]
        except ValueError:
            scales = []
        if len(scales) != dim or not all(0 < scale < math.inf for scale in scales):
            raise QfmllrError(
                f"{option_name('feature_scales')} must be {dim} positive numbers with : between "
                "them, one for each dimension of the model"
            )
        return scales

    @property
    def class_threshold(self) -> float:
        """The frames that a node of the regression tree needs for a transform of its own."""
        return self.min_count if self.min_count >= 0 else KALDI_MIN_COUNT

    def k_for(self, num_frames: float) -> float:
        """WPC-MLLR's k, for a transform that is estimated from so many frames."""
        return AUTO_K_TIMES_FRAMES / num_frames if self.wpc_k == "auto" else self.wpc_k

    def least_count(self, dim: int) -> float:
        """The frames that any transform needs. By default, regularised means need fewer."""
        if self.min_count < 0 and self.variance == "none":
            if self.method == "pc":
                return self.class_threshold * min(1, self.num_components / dim)
            if self.method == "wpc" and self.wpc_k:
                return 0.0
        return self.class_threshold
