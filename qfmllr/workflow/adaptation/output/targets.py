"""The places that a run writes. Each is checked before any work, and appears whole or never."""

from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from qfmllr.errors import QfmllrError
from qfmllr.io.mfa.files import is_mfa_model
from qfmllr.io.results.folders import StagedFolder
from qfmllr.workflow.adaptation.options import CorpusOptions
from qfmllr.workflow.system import System

if TYPE_CHECKING:
    from qfmllr.workflow.system.writing import StagedModel


class Targets(NamedTuple):
    out: StagedFolder
    alignment_dir: StagedFolder | None
    new_model: "StagedModel | None"


def _check_folder(name: str, folder: StagedFolder, inputs: list[str], outputs: list[str]) -> None:
    """A later run replaces the folder, so it must hold none of the job's other paths."""
    for given in filter(None, inputs):
        if Path(given).resolve().is_relative_to(folder.target):
            raise QfmllrError(f"'{name}' holds the input '{given}'; name another folder")
    for other in filter(None, outputs):
        if Path(other).resolve().is_relative_to(folder.target):
            raise QfmllrError(
                f"the next run would replace '{other}' with '{name}'; put it elsewhere"
            )
    is_alignment_dir = (folder.target / "num_jobs").exists()
    holds_model = (folder.target / "final.mdl").exists() or is_mfa_model(str(folder.target))
    if holds_model and not is_alignment_dir:
        raise QfmllrError(f"'{name}' holds a model, which the results would replace; name another")


def open_targets(
    stack: ExitStack, out: str, system: System, inputs: list[str], options: CorpusOptions
) -> Targets:
    """`stack` discards whatever has not been committed when it ends."""
    given = system.options
    inputs = [system.path, *inputs, given.lang, given.lexicon, given.graph, given.lm]
    inputs.append(options.reference)
    folder, alignment_dir, new_model = StagedFolder(out, options.resume), None, None
    stack.callback(folder.abort)
    _check_folder(out, folder, inputs, [options.write_model, options.alignment_dir])
    if options.alignment_dir:
        alignment_dir = StagedFolder(options.alignment_dir)
        stack.callback(alignment_dir.abort)
        _check_folder(options.alignment_dir, alignment_dir, inputs, [options.write_model, out])
    if options.write_model:
        from qfmllr.workflow.system.writing import StagedModel

        new_model = StagedModel(options.write_model, system, [*inputs, out, options.alignment_dir])
        stack.callback(new_model.abort)
    return Targets(folder, alignment_dir, new_model)
