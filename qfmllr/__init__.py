"""Speaker adaptation on Kaldi's files. The names in `__all__` are the public API."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:  # for editors and type checkers; at run time, _MODULE_OF is used
    from qfmllr.api.adapter import Adapter as Adapter
    from qfmllr.api.applying import adapt_model as adapt_model
    from qfmllr.api.applying import apply_transform as apply_transform
    from qfmllr.api.applying import log_likelihood as log_likelihood
    from qfmllr.api.cdf import apply_cdf_map as apply_cdf_map
    from qfmllr.api.cdf import estimate_cdf as estimate_cdf
    from qfmllr.api.cdf import estimate_cdf_map as estimate_cdf_map
    from qfmllr.api.ivectors import extract_ivector as extract_ivector
    from qfmllr.api.ivectors import train_ivector as train_ivector
    from qfmllr.api.map import estimate_map as estimate_map
    from qfmllr.api.models import make_regtree as make_regtree
    from qfmllr.api.models import train_ubm as train_ubm
    from qfmllr.api.online_ivectors import OnlineIvectorExtractor as OnlineIvectorExtractor
    from qfmllr.api.online_ivectors import train_online_ivector as train_online_ivector
    from qfmllr.api.priors import train_fmllr_prior as train_fmllr_prior
    from qfmllr.api.results import FeatureTransform as FeatureTransform
    from qfmllr.api.results import Ivector as Ivector
    from qfmllr.api.results import MllrTransform as MllrTransform
    from qfmllr.api.storage import load as load
    from qfmllr.api.storage import read_model as read_model
    from qfmllr.api.storage import read_table as read_table
    from qfmllr.api.storage import save as save
    from qfmllr.api.storage import write_table as write_table
    from qfmllr.api.transforms import IncrementalAdapter as IncrementalAdapter
    from qfmllr.api.transforms import accumulate_stats as accumulate_stats
    from qfmllr.api.transforms import estimate_fmllr as estimate_fmllr
    from qfmllr.api.transforms import estimate_mllr as estimate_mllr
    from qfmllr.api.transforms import estimate_qfmllr as estimate_qfmllr
    from qfmllr.api.transforms import full_covariance_mllr as full_covariance_mllr
    from qfmllr.api.whole_job import adapt_corpus as adapt_corpus
    from qfmllr.errors import QfmllrError as QfmllrError
    from qfmllr.model.gmm import Gmm as Gmm
    from qfmllr.model.posteriors import Posteriors as Posteriors

__version__ = "0.3.0"

# Each public name is loaded on first use, so that a program imports only what it needs.
_MODULE_OF = {
    "Adapter": "api.adapter",
    "FeatureTransform": "api.results",
    "Gmm": "model.gmm",
    "IncrementalAdapter": "api.transforms",
    "Ivector": "api.results",
    "MllrTransform": "api.results",
    "OnlineIvectorExtractor": "api.online_ivectors",
    "Posteriors": "model.posteriors",
    "QfmllrError": "errors",
    "accumulate_stats": "api.transforms",
    "adapt_corpus": "api.whole_job",
    "adapt_model": "api.applying",
    "apply_cdf_map": "api.cdf",
    "apply_transform": "api.applying",
    "estimate_cdf": "api.cdf",
    "estimate_cdf_map": "api.cdf",
    "estimate_fmllr": "api.transforms",
    "estimate_map": "api.map",
    "estimate_mllr": "api.transforms",
    "estimate_qfmllr": "api.transforms",
    "extract_ivector": "api.ivectors",
    "full_covariance_mllr": "api.transforms",
    "load": "api.storage",
    "log_likelihood": "api.applying",
    "make_regtree": "api.models",
    "read_model": "api.storage",
    "read_table": "api.storage",
    "save": "api.storage",
    "train_fmllr_prior": "api.priors",
    "train_ivector": "api.ivectors",
    "train_online_ivector": "api.online_ivectors",
    "train_ubm": "api.models",
    "write_table": "api.storage",
}

__all__ = list(_MODULE_OF)


def __getattr__(name: str) -> Any:
    if name not in _MODULE_OF:
        raise AttributeError(f"module 'qfmllr' has no attribute {name!r}")
    if name != "QfmllrError":
        import_module("qfmllr.errors").require_unix()
    return getattr(import_module(f"qfmllr.{_MODULE_OF[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
