"""The entry point of every program: it finds the program, and turns any ending into an exit code.

Nothing slow is imported before the program is known, and BLAS is limited before numpy loads it.
"""

import gc
import os
import signal
import sys
from importlib import import_module
from typing import TYPE_CHECKING, NoReturn

from qfmllr import __version__, log
from qfmllr.errors import QfmllrError

if TYPE_CHECKING:
    from qfmllr.cli.program import Program

_BLAS_THREADS = ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
_received: list[int] = []  # signals


class _Signalled(BaseException):
    """Unwinds the stack, so that drafts are removed and pipes are stopped."""


def program_names() -> list[str]:
    files = os.listdir(os.path.join(os.path.dirname(__file__), "programs"))
    modules = [file[:-3] for file in files if file.endswith(".py") and not file.startswith("_")]
    return sorted(module.replace("_", "-") for module in modules)


def load_program(name: str) -> "Program":
    if name not in program_names():
        from difflib import get_close_matches

        guess = "".join(
            f"did you mean {near}? " for near in get_close_matches(name, program_names(), 1)
        )
        raise QfmllrError(f"there is no program '{name}'; {guess}'qfmllr --help' lists them")
    program: Program = import_module(f"qfmllr.cli.programs.{name.replace('-', '_')}").main
    return program


def _overview() -> str:
    lines = ["Usage: qfmllr PROGRAM [options] ARGUMENTS", "", "Programs (each takes --help):"]
    return "\n".join(lines + [f"  {n:22}{load_program(n).summary}" for n in program_names()])


def _dispatch(words: list[str], alias: str) -> int:
    if words == ["--version"]:
        from qfmllr import kernels

        print(f"qfmllr {__version__} ({kernels.level} kernels)")
        return 0
    if not words or words[0] in ("--help", "-h"):
        print(_overview(), file=sys.stdout if words else sys.stderr)
        return 0 if words else 1
    if alias:
        from qfmllr.cli.kaldi.hand_over import StandInProgram

        program: Program | StandInProgram = StandInProgram(words[0])
    else:
        program = load_program(words[0])
    log.program = alias or words[0]
    gc.freeze()
    gc.enable()
    return program.run(log.program, words[1:])


def run(words: list[str], alias: str = "") -> int:
    """Run [PROGRAM, arguments...]. The result is the exit code, or minus a signal's number."""
    try:
        status = _dispatch(words, alias)
        if sys.stdout:
            sys.stdout.flush()
        return status
    except QfmllrError as error:
        log.error(str(error))
    except BrokenPipeError:
        return -signal.SIGPIPE
    except _Signalled as signalled:
        return -int(signalled.args[0])
    except MemoryError:
        log.error("out of memory; split the input into shorter utterances or more jobs")
    except OSError as error:
        log.error(f"'{error.filename}': {error.strerror}" if error.filename else str(error))
    except ModuleNotFoundError as error:
        log.error(f"this program needs the package {error.name}: install qfmllr's 'recipes' extra")
    return 1


def _interrupt(number: int, _frame: object) -> None:
    signal.signal(number, signal.SIG_IGN)  # a second Ctrl-C must not cut the clean-up short
    _received.append(number)
    raise _Signalled(number)


def main(words: list[str] | None = None, alias: str = "") -> NoReturn:
    """The console scripts' function: a script's own name is the program, unless it is qfmllr."""
    if words is None:
        name = os.path.basename(sys.argv[0])
        words = [name, *sys.argv[1:]] if name in program_names() else sys.argv[1:]
    gc.disable()  # imports make no garbage, and looking for it slows them
    os.environ.update(dict.fromkeys(_BLAS_THREADS, "1"))
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        if signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, _interrupt)
    try:
        status = run(words, alias)
    except (BrokenPipeError, _Signalled):  # while reporting an error
        status = 1
    except ImportError:  # what an extension module makes of a signal while it loads
        if not _received:
            raise
        status = -_received[0]
    if status < 0:  # die of the signal, as the shell expects
        signal.signal(-status, signal.SIG_DFL)
        os.kill(os.getpid(), -status)
    os._exit(status)  # everything is closed; this spares the interpreter's slow teardown
