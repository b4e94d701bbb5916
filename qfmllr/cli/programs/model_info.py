from dataclasses import asdict, fields

from qfmllr.cli.program import Topic, program
from qfmllr.errors import QfmllrError
from qfmllr.frontend.features import MfccOptions
from qfmllr.frontend.mfcc import KaldiAudioOptions, KaldiMfccOptions
from qfmllr.io.kaldi.config import read_options, read_values
from qfmllr.io.kaldi.recipe import find_lang
from qfmllr.tables.job import Job
from qfmllr.workflow.system import SystemOptions, find_system
from qfmllr.workflow.system.directory import DirectorySystem


def _mfcc_options(config: str) -> str:
    """The file may be Kaldi's, which has the same names and more."""
    known = [*fields(KaldiMfccOptions), *fields(KaldiAudioOptions)]
    values = read_values(config, known, ignored=read_options(config))
    defaults = asdict(MfccOptions()) | {"channel": -1}
    lines = (f"--{name}={values.get(name, usual):.9g}" for name, usual in defaults.items())
    return "\n".join(lines).replace("_", "-")


@program("MODEL-DIR ITEM", Topic.RECIPES, options=SystemOptions)
def main(job: Job, model_dir: str, item: str, options: SystemOptions) -> None:
    """Print one fact about a model directory, as `adapt` would find it; for shell scripts.

    ITEM is front-end (kaldi or compute-mfcc), mfcc-config (a file), mfcc-options (that file's
    options of compute-mfcc, with the defaults), graphs (a directory per line), silence-phones
    (such as 1:2:3), alignment-model (a file), or lang (a directory). The last two print nothing if
    there is none.
    """
    system = find_system(model_dir, options)
    if not isinstance(system, DirectorySystem):
        raise QfmllrError(f"'{model_dir}' is an MFA model, not a model directory")
    if item == "front-end":
        print(system.front_end_kind)
    elif item in ("mfcc-config", "mfcc-options"):
        if (config := system.mfcc_config()) is None:
            raise system.no_front_end()
        print(config if item == "mfcc-config" else _mfcc_options(config))
    elif item == "graphs":
        print("\n".join(system.graph_dirs()))
    elif item == "silence-phones":
        print(":".join(map(str, system.silence_phones())))
    elif item == "alignment-model":
        print(system.alignment_model_file() or "")
    elif item == "lang":
        print(options.lang or find_lang(model_dir) or "")
    else:
        raise QfmllrError(f"there is no item '{item}'; --help lists them")
