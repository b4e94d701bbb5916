"""MFA's models by their names on the Hugging Face hub, as hf:OWNER/NAME.

A look-up sends the name and the user's token to the hub, so a mistyped path must never cause one.
"""

import os
import re

from qfmllr import log
from qfmllr.errors import QfmllrError
from qfmllr.io.mfa.files import is_mfa_model

_PREFIX = "hf:"
_MFA_OWNER = "MontrealCorpusTools"  # the only owner whose models need no prefix
_HUB_NAME = re.compile(r"(?P<name>\w[\w-]*/\w[\w.-]*)(@(?P<revision>[\w.-]+))?", re.ASCII)
_NEEDED_FILES = [
    "acoustic/*",
    "dictionary/*.dict",
]  # not the G2P models, nor another kind's weights


def _download(model: str, name: str, revision: str | None) -> str:
    problem = f"there is no file or folder '{model}'"
    try:
        from huggingface_hub import snapshot_download
    except ImportError:
        raise QfmllrError(
            f"{problem}; to take it as a model's name on the Hugging Face hub, "
            "install the package huggingface_hub, or qfmllr's extra 'hub'"
        ) from None
    try:
        return str(snapshot_download(name, revision=revision, allow_patterns=_NEEDED_FILES))
    except Exception as error:  # its errors have no common base, and vary with its HTTP library
        cause = next(iter(str(error).strip().splitlines()), type(error).__name__)
        raise QfmllrError(
            f"{problem}, and the Hugging Face hub did not give a model of that name: {cause}"
        ) from None


def _is_for_the_hub(model: str) -> bool:
    if model.startswith(_PREFIX):
        return True
    is_local = model.endswith(".zip") or os.path.lexists(_MFA_OWNER)
    return model.startswith(f"{_MFA_OWNER}/") and not is_local


def local_model(model: str) -> str:
    """`model` itself if that path exists; or else the downloaded folder of a hub name."""
    if os.path.lexists(model):
        return model
    match = _HUB_NAME.fullmatch(model.removeprefix(_PREFIX))
    if not (match and _is_for_the_hub(model)):
        raise QfmllrError(
            f"'{model}': there is no such file or folder; name a model on the Hugging Face hub "
            f"as {_PREFIX}OWNER/NAME"
        )
    folder = _download(model, match["name"], match["revision"])
    if not is_mfa_model(folder):
        raise QfmllrError(
            f"'{model}' on the Hugging Face hub is not an MFA model: it has no acoustic/"
        )
    log.info(f"The model '{model}' is from the Hugging Face hub, and is kept in '{folder}'.")
    return folder
