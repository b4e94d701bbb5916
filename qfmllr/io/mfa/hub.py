"""MFA's models by their names on the Hugging Face hub, such as MontrealCorpusTools/english_mfa."""

import os
import re

from qfmllr import log
from qfmllr.errors import QfmllrError
from qfmllr.io.mfa.files import is_mfa_model

_HUB_NAME = re.compile(
    r"(?P<name>(?P<owner>\w[\w-]*)/\w[\w.-]*)(@(?P<revision>[\w.-]+))?", re.ASCII
)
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


def local_model(model: str) -> str:
    """`model` itself, unless it is OWNER/NAME[@REVISION] and no path: then its downloaded folder.

    A name like exp/tri4, whose first part is a folder here, is a mistyped path and stays as it is.
    """
    match = _HUB_NAME.fullmatch(model)
    if not match or model.endswith(".zip") or os.path.lexists(match["owner"]):
        return model
    folder = _download(model, match["name"], match["revision"])
    if not is_mfa_model(folder):
        raise QfmllrError(
            f"'{model}' on the Hugging Face hub is not an MFA model: it has no acoustic/"
        )
    log.info(f"The model '{model}' is from the Hugging Face hub, and is kept in '{folder}'.")
    return folder
