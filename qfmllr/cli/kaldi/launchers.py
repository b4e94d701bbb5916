"""The folder of shell scripts that have Kaldi's names. launcher.sh is what they share."""

import os
import shlex
import sys
import zlib
from importlib.machinery import PathFinder

from qfmllr.cli.kaldi.names import EXTRA_PROGRAMS, FMLLR_PROGRAMS, StandIn
from qfmllr.errors import QfmllrError

_HERE = os.path.dirname(os.path.abspath(__file__))
_PACKAGE = os.path.dirname(os.path.dirname(_HERE))
_NEEDED = ("numpy", "click", "scipy", "tqdm")


def _import_path() -> list[str]:
    """Where a launcher's Python finds packages; it takes nothing from the job's environment.

    PYTHONPATH may be meant for another Python, so its folders count only for what is nowhere else.
    """
    given = os.environ.get("PYTHONPATH", "").split(os.pathsep)
    foreign = [os.path.abspath(folder) for folder in given if folder]
    script_folder = os.path.dirname(os.path.realpath(sys.argv[0]))
    ignored = {*foreign, os.getcwd(), script_folder}
    folders = [os.path.dirname(_PACKAGE)]
    folders += [folder for folder in sys.path if os.path.abspath(folder) not in ignored]
    for package in _NEEDED:
        if not PathFinder.find_spec(package, folders):
            folders += [folder for folder in sys.path if PathFinder.find_spec(package, [folder])]
    return list(dict.fromkeys(map(os.path.abspath, folders)))


def _has_kernels() -> bool:
    """Whether the C kernels were built; asking them would load numpy."""
    return PathFinder.find_spec("_estimation", [os.path.join(_PACKAGE, "kernels")]) is not None


def _settings(name: str, stand_in: StandIn, quick: bool, path: list[str]) -> dict[str, object]:
    words = ["est-qfmllr" if quick and word == "est-fmllr" else word for word in stand_in.words]
    code = (
        f"import sys; sys.path += [folder for folder in {path!r} if folder not in sys.path]; "
        f"from qfmllr.cli.main import main; main({words or [name]!r} + sys.argv[1:], {name!r})"
    )
    return {
        "name": name,
        "options": stand_in.options,
        "has_own_options": "true" if words else "false",
        "counts": " ".join(map(str, stand_in.counts)),
        "feats_argument": stand_in.feats,
        "least_frames": stand_in.least_frames if stand_in.least_frames and _has_kernels() else "",
        "python": sys.executable,
        "code": code,
    }


def launchers(quick: bool, extra: bool) -> dict[str, bytes]:
    """A script for each of Kaldi's names, tied to this interpreter and this copy of qfmllr."""
    with open(os.path.join(_HERE, "launcher.sh"), encoding="ascii") as file:
        body = file.read()
    scripts, path = {}, _import_path()
    for name, stand_in in (FMLLR_PROGRAMS | EXTRA_PROGRAMS if extra else FMLLR_PROGRAMS).items():
        settings = _settings(name, stand_in, quick, path)
        lines = [f"qf_{key}={shlex.quote(str(value))}" for key, value in settings.items()]
        scripts[name] = os.fsencode("\n".join(["#!/bin/sh", "# qfmllr's launcher", *lines, body]))
    return scripts


def _write(folder: str, scripts: dict[str, bytes]) -> None:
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


def install(scripts: dict[str, bytes]) -> str:
    """Put the scripts in a folder that is named after their contents, and return its path."""
    name = f"kaldi-path-{zlib.crc32(b''.join(scripts.values())):08x}"
    cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    for base in (os.path.join(sys.prefix, "share"), os.path.abspath(cache)):
        folder = os.path.join(base, "qfmllr", name)
        if os.pathsep in folder:
            cause: str | None = f"PATH cannot hold a name with '{os.pathsep}'"
            continue
        try:
            _write(folder, scripts)
        except OSError as error:
            cause = error.strerror
        else:
            return folder
    raise QfmllrError(f"cannot write '{folder}': {cause}; point XDG_CACHE_HOME elsewhere")
