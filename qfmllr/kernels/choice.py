"""The choice between the C kernels and their numpy twins, and of the instruction set.

QFMLLR_KERNELS=avx512|avx2|plain|numpy caps the choice, which is otherwise the fastest that runs.
"""

import os
from importlib import import_module
from typing import Any

from qfmllr.errors import QfmllrError

LEVELS = ("avx512", "avx2", "plain", "numpy")


def _fastest_level() -> str:
    cap = os.environ.get("QFMLLR_KERNELS") or LEVELS[0]
    if cap not in LEVELS:
        raise QfmllrError(f"QFMLLR_KERNELS is {cap!r}; it must be one of {', '.join(LEVELS)}")
    try:
        module = import_module("qfmllr.kernels._estimation")
    except ImportError:
        return "numpy"
    return next((level for level in LEVELS[LEVELS.index(cap) :] if module.select(level)), "numpy")


level = _fastest_level()


def extension(name: str, interface: int = 1) -> Any:
    """The module compiled from c/NAME.c, set to `level`; None if the twins are to run instead.

    `interface` is the number in the file's MODULE line, which tells a stale build from a fresh one.
    """
    if level == "numpy":
        return None
    try:
        module = import_module(f"qfmllr.kernels._{name}")
    except ImportError:
        module = None
    if module is None or interface != module.INTERFACE:
        raise QfmllrError(f"the {name} kernels are missing or out of date; install qfmllr again")
    module.select(level)
    return module
