"""The options of i-vector extraction and training."""

from dataclasses import dataclass

from qfmllr.settings import Settings, setting


@dataclass(frozen=True)
class CountOptions(Settings):
    """What an utterance's statistics depend on."""

    heading = "Eigenvoices"

    min_post: float = setting(
        0.001, "Leave out a Gaussian that has no more than this of an utterance's frames.", low=0
    )


@dataclass(frozen=True)
class TrainingOptions(Settings):
    """How the subspace grows, and how long each stage is trained."""

    heading = "Eigenvoices"

    ivector_dim: int = setting(32, "The dimension of the subspace.", low=1)
    dim_step: int = setting(4, "Dimensions that each stage adds.", low=1)
    num_iters: int = setting(4, "EM iterations in each stage.", low=1)
    prior_count: float = setting(
        30.0,
        "Frames of evidence that a Gaussian moves with its state; 0 is the paper's update.",
        low=0,
    )
    seed: int = setting(0, "Seeds the new directions.", low=0, flag="seed srand")

    def schedule(self, start: int = 0) -> list[int]:
        """The dimension in each iteration, for a basis that already has `start`."""
        dims = [*range(start + self.dim_step, self.ivector_dim, self.dim_step), self.ivector_dim]
        return [dim for dim in dims for _ in range(self.num_iters)]
