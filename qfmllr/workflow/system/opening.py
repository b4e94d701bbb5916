"""From the name of a model to its System."""

import os

from qfmllr.errors import QfmllrError
from qfmllr.io.kaldi import recipe
from qfmllr.io.kaldi.models import NEURAL_MODEL
from qfmllr.io.mfa.files import is_mfa_model, may_be_oldest_mfa_model, why_no_model
from qfmllr.io.mfa.hub import local_model
from qfmllr.workflow.system.directory import DirectorySystem
from qfmllr.workflow.system.mfa import MfaSystem
from qfmllr.workflow.system.options import SystemOptions
from qfmllr.workflow.system.system import System


def find_system(path: str, options: SystemOptions | None = None) -> DirectorySystem | MfaSystem:
    """Nothing large is read yet, so this also suits a directory without final.mdl."""
    options = options or SystemOptions()
    has_config = options.mfcc_config or recipe.find_config(path, "mfcc.conf")
    if is_mfa_model(path) or (may_be_oldest_mfa_model(path) and not has_config):
        return MfaSystem(path, options)
    if not os.path.isdir(path):
        raise QfmllrError(f"'{path}' is not a directory, nor a zip: {why_no_model(path)}")
    if os.path.exists(f"{path}/am/final.mdl") and not os.path.lexists(f"{path}/final.mdl"):
        raise QfmllrError(f"'{path}' has Vosk's layout, so it is {NEURAL_MODEL}")
    return DirectorySystem(path, options)


def open_system(path: str, options: SystemOptions | None = None) -> System:
    """With the acoustic models and the front end read and checked. `path` may be a hub name."""
    system = find_system(local_model(path), options)
    _ = system.models, system.pipeline, system.phones, system.front_end
    return system
