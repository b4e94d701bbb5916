"""The options of Kaldi's i-vectors. Their names and defaults are those of Kaldi's scripts."""

from dataclasses import dataclass

from qfmllr.errors import QfmllrError
from qfmllr.frontend.online_cmvn import WindowOptions
from qfmllr.frontend.pipeline import CmvnOptions
from qfmllr.settings import Settings, option_name, setting


@dataclass(frozen=True)
class OnlineCmvnOptions(CmvnOptions, WindowOptions):
    """What an online_cmvn.conf may hold."""

    skip_dims: str = setting("", "Dimensions that are not normalised, such as 0:1.")


@dataclass(frozen=True)
class PosteriorOptions(Settings):
    heading = "Posteriors"

    num_gselect: int = setting(5, "The most Gaussians for a frame.", low=1)
    min_post: float = setting(0.025, "Smaller posteriors are pruned.", low=0)
    posterior_scale: float = setting(0.1, "What a frame counts for, against the prior.", low=0)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.min_post >= 0.5:
            raise QfmllrError(f"{option_name('min_post')} must be below 0.5")
        if not 0 < self.posterior_scale <= 1:
            raise QfmllrError(f"{option_name('posterior_scale')} must be above 0, and at most 1")


@dataclass(frozen=True)
class ExtractionOptions(PosteriorOptions):
    ivector_period: int = setting(10, "Frames from one i-vector to the next.", low=1)
    max_count: float = setting(
        0.0,
        "Scale the prior up once the scaled count is over this; 0 never does. Vosk takes 100.",
        low=0,
    )
    max_remembered_frames: float = setting(
        1000.0, "The most frames that carry over to a speaker's next utterance.", low=0
    )


@dataclass(frozen=True)
class AccumulationOptions(PosteriorOptions):
    subsample: int = setting(2, "Train on one frame in so many.", low=1)


@dataclass(frozen=True)
class UpdateOptions(Settings):
    heading = "The extractor's update"

    gaussian_min_count: float = setting(
        100.0, "A Gaussian with a smaller scaled count is not updated.", low=0
    )
    variance_floor_factor: float = setting(
        0.1, "Floor each covariance at this share of their average.", low=1e-10
    )
    diagonalize: bool = setting(True, "Order the dimensions from most to least important.")


@dataclass(frozen=True)
class UbmUpdateOptions(Settings):
    min_gaussian_weight: float = setting(1e-5, "A lighter Gaussian is removed.", low=0)
    min_gaussian_occupancy: float = setting(10.0, "So is one with fewer frames.", low=0)
    min_variance: float = setting(0.001, "The floor of the variances.", low=0)


@dataclass(frozen=True)
class TrainingOptions(AccumulationOptions, UpdateOptions):
    num_gaussians: int = setting(
        512, "Gaussians in the UBM.", low=1, flag="num-gaussians num-gauss"
    )
    ivector_dim: int = setting(100, "The i-vectors' dimension.", low=1)
    num_iters: int = setting(10, "EM iterations of the extractor.", low=0)
    pca_dim: int = setting(40, "Features that the PCA keeps.", low=1)
    left_context: int = setting(3, "Frames before, for the PCA.", low=0)
    right_context: int = setting(3, "Frames after.", low=0)
    ubm_frames: int = setting(2_000_000, "The most frames for the PCA and the UBM.", low=1000)
    ubm_iters: int = setting(4, "The UBM's passes over those, after its start on a sample.", low=1)
    online_cmvn_iextractor: bool = setting(
        False, "Give the extractor normalised features, as the UBM has."
    )
    seed: int = setting(0, "Seeds the UBM's and the extractor's start.", low=0, flag="seed srand")
