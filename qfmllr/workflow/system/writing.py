"""Where a new model is written: a folder or an MFA zip, which appears whole or not at all."""

import os
from collections.abc import Iterable
from pathlib import Path

from qfmllr.asr.boundaries import Habits
from qfmllr.errors import QfmllrError
from qfmllr.io.files import write_object
from qfmllr.io.kaldi.models import write_model
from qfmllr.io.methods.fmllr_prior import FMLLR_PRIOR
from qfmllr.io.methods.habits import HABITS_FILE, habits_bytes
from qfmllr.io.mfa.files import MfaFiles, is_mfa_model
from qfmllr.io.mfa.writing import require_replaceable_zip, to_hub_layout, write_zip
from qfmllr.io.outputs import Staged
from qfmllr.io.results.folders import StagedFolder
from qfmllr.model.methods.fmllr_prior import FmllrPrior
from qfmllr.model.transitions import Model
from qfmllr.workflow.system.mfa import MfaSystem
from qfmllr.workflow.system.system import PRIOR_FILE, System


class StagedModel(Staged):
    """Opening it checks the name, so that a bad one fails before the work."""

    def __init__(self, name: str, original: System, other_paths: Iterable[str]):
        """`other_paths` are the job's inputs and outputs, which the new model must not replace."""
        self.name, self._is_zip, self._is_written = name, name.lower().endswith(".zip"), False
        target = Path(os.path.realpath(name))
        for path in filter(None, (original.path, *other_paths)):
            if Path(os.path.realpath(path)).is_relative_to(target):
                raise QfmllrError(f"the new model '{name}' would replace '{path}'; name another")
        if self._is_zip:
            if not isinstance(original, MfaSystem):
                raise QfmllrError(
                    f"'{name}' names a zip, but only an MFA model is written as one; name a folder"
                )
            require_replaceable_zip(name)
            self._folder = StagedFolder(f"{target}.{os.urandom(4).hex()}")  # never committed
            return
        self._folder = StagedFolder(name)
        holds_model = (target / "final.mdl").exists() or is_mfa_model(name)
        if self._folder.replaces_results and not holds_model:
            self._folder.abort()
            raise QfmllrError(f"'{name}' holds results, not a model; name another folder")

    def write(self, system: System, prior: FmllrPrior | None, habits: Habits) -> None:
        """`system` is the original, with its new acoustic models."""
        draft = self._folder.draft
        try:
            system.copy_parts(draft)
        except OSError as error:
            raise QfmllrError(f"cannot copy the parts of '{system.path}': {error}") from None
        write_model(f"{draft}/final.mdl", Model(system.gmm, system.transitions))
        for name in system.alignment_model_names():
            write_model(f"{draft}/{name}", Model(system.alignment_gmm, system.transitions))
        if prior:
            write_object(f"{draft}/{PRIOR_FILE}", FMLLR_PRIOR, prior)
        if habits:
            (draft / HABITS_FILE).write_bytes(habits_bytes(habits))
        if isinstance(system, MfaSystem) and not self._is_zip:
            with MfaFiles(system.path) as files:
                if files.has_hub_layout:
                    to_hub_layout(draft, files)
        self._is_written = True

    def prepare(self) -> None:
        if self._is_written and not self._is_zip:
            self._folder.prepare()

    def commit(self) -> None:
        if self._is_written and self._is_zip:
            write_zip(self._folder.draft, self.name)
        elif self._is_written:
            self._folder.commit()

    def abort(self) -> None:
        self._folder.abort()
