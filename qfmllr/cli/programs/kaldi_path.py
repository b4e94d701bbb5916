import os
import shlex
import sys
import zlib
from dataclasses import dataclass

import qfmllr
from qfmllr.cli.program import program
from qfmllr.errors import QfmllrError
from qfmllr.settings import Settings, setting


@dataclass(frozen=True)
class Options(Settings):
    quick: bool = setting(False, "Make the three estimators run est-qfmllr.")


def _launchers(quick: bool) -> dict[str, bytes]:
    """A script for each of Kaldi's names, tied to this interpreter and this copy of qfmllr."""
    estimator = "est-qfmllr" if quick else "est-fmllr"
    programs = {
        "gmm-est-fmllr": [estimator],
        "gmm-est-fmllr-gpost": [estimator, "--post-type=gauss"],
        "gmm-global-est-fmllr": [estimator],
        "transform-feats": ["apply-transform"],
        "compose-transforms": ["compose-transforms"],
        "gmm-compute-likes": ["compute-lik"],
    }
    home = os.path.dirname(os.path.dirname(os.path.abspath(qfmllr.__file__)))
    scripts = {}
    for name, words in programs.items():
        code = (
            f"import sys; sys.path[:] = filter(None, [*sys.path, {home!r}]); "
            f"from qfmllr.cli.main import main; main({words!r} + sys.argv[1:], {name!r})"
        )
        command = shlex.join([sys.executable, "-c", code])
        scripts[name] = os.fsencode(f'#!/bin/sh\nexec {command} "$@"\n')
    return scripts


def _install(folder: str, scripts: dict[str, bytes]) -> None:
    """Safe when many jobs source path.sh at once: each script appears by a rename."""
    os.makedirs(folder, exist_ok=True)
    for name, text in scripts.items():
        path = os.path.join(folder, name)
        if not os.access(path, os.X_OK):
            draft = os.path.join(folder, "." + os.urandom(8).hex())
            with open(draft, "wb") as file:
                file.write(text)
            os.chmod(draft, 0o755)
            os.replace(draft, path)


@program("", options=Options)
def main(options: Options) -> None:
    """Print a folder in which Kaldi's program names run qfmllr.

    End a recipe's path.sh with: export PATH=$(qfmllr kaldi-path):$PATH
    """
    scripts = _launchers(options.quick)
    name = f"kaldi-path-{zlib.crc32(b''.join(scripts.values())):08x}"
    cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    for base in (os.path.join(sys.prefix, "share"), os.path.abspath(cache)):
        folder = os.path.join(base, "qfmllr", name)
        try:
            _install(folder, scripts)
        except OSError as error:
            cause = error.strerror
        else:
            print(folder)
            return
    raise QfmllrError(f"cannot write '{folder}': {cause}; point XDG_CACHE_HOME elsewhere")
