"""Whole-process measurements, shared by the benchmarks."""

import os
import platform
import subprocess
import sys
import tempfile
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple

# A child starts with its parent's peak memory on record, so a small process must be the parent.
_STOPWATCH = """
import os, sys, time
start = time.perf_counter()
_, status, usage = os.wait4(os.posix_spawnp(sys.argv[1], sys.argv[1:], os.environ), 0)
print(time.perf_counter() - start, usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 1024))
sys.exit(status != 0)
"""


class Cost(NamedTuple):
    seconds: float  # wall clock
    megabytes: float  # peak resident memory


def measure(command: list[str], folder: Path, repeats: int = 1, **environment: str) -> Cost:
    """The best time and the worst memory of some runs, with BLAS on one thread."""
    variables = os.environ | {"OPENBLAS_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"} | environment
    variables.pop("PYTHONDONTWRITEBYTECODE", None)  # an install by pip has its byte code
    costs = []
    for _ in range(repeats):
        if command[-1].startswith("ark:"):  # some file systems flush a file that replaces another
            (folder / command[-1][4:]).unlink(missing_ok=True)
        words = [sys.executable, "-I", "-S", "-c", _STOPWATCH, *command]
        # The log goes to a file, as in a recipe: reading a pipe would take a core from the threads.
        with tempfile.TemporaryFile("w+") as log:
            result = subprocess.run(
                words, cwd=folder, env=variables, stdout=subprocess.PIPE, stderr=log, text=True
            )
            if result.returncode:
                log.seek(0)
                sys.exit(f"ERROR {' '.join(command)} failed:\n{log.read()[-2000:]}")
        costs.append(Cost(*map(float, result.stdout.split()[-2:])))
    return Cost(min(cost.seconds for cost in costs), max(cost.megabytes for cost in costs))


def in_turns(commands: dict[Any, list[str]], rounds: int) -> dict[Any, list[Cost]]:
    """Run each in every round, here."""
    runs = [[measure(command, Path()) for command in commands.values()] for _ in range(rounds)]
    return {name: [run[n] for run in runs] for n, name in enumerate(commands)}


def typical(costs: list[Cost]) -> Cost:
    """The median time and the worst memory."""
    return Cost(median(cost.seconds for cost in costs), max(cost.megabytes for cost in costs))


def speed_up(slow: list[Cost], fast: list[Cost]) -> float:
    """The median ratio within a round, which the machine's drift touches least."""
    return median(a.seconds / b.seconds for a, b in zip(slow, fast, strict=True))


def ours(*words: str) -> list[str]:
    """The command that runs one of our programs."""
    return [sys.executable, "-m", "qfmllr", *words]


def processor() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    return f"{names[0] if names else platform.machine()}, {os.cpu_count()} logical cores"


def table(header: list[str], rows: list[list[str]]) -> str:
    """Markdown."""
    lines = [header, ["---", *["---:"] * (len(header) - 1)], *rows]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)
