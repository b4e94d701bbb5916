"""Speaker adaptation on Kaldi's files. The names in `__all__` are the public API."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from qfmllr.api import *  # noqa: F403

__version__ = "0.1.0"

__all__ = [  # noqa: F405
    "Gmm",
    "IncrementalAdapter",
    "Posteriors",
    "QfmllrError",
    "apply_transform",
    "estimate_fmllr",
    "estimate_mllr",
    "estimate_qfmllr",
    "full_covariance_mllr",
    "log_likelihood",
    "read_model",
    "read_table",
    "write_table",
]


def __getattr__(name: str) -> Any:
    """Load the library on first use, so that each program imports only what it needs."""
    if name not in __all__:
        raise AttributeError(f"module 'qfmllr' has no attribute {name!r}")
    from qfmllr import api

    return getattr(api, name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
