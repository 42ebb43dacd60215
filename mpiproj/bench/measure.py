"""How every suite measures: its setting, the timing of calls and commands, and the checks of their results."""

import dataclasses
import importlib.metadata
import json
import math
import os
import platform
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mpiproj.arrays.blocks import BUFFERED_STEP
from mpiproj.bench.tables import Row
from mpiproj.kernels.compiler import cpu
from mpiproj.parallel.host import free_bytes
from mpiproj.parallel.library import library_version
from mpiproj.parallel.ranks import team_for
from mpiproj.parallel.team import Team
from mpiproj.result import SparseResult
from mpiproj.sets.base import ConvexSet, describe
from mpiproj.sets.call import block_of
from mpiproj.verify.optimality import Claim, Piece, check_streamed
from mpiproj.version import __version__

MPIPROJ = (sys.executable, "-m", "mpiproj")

_BYTES_AN_ENTRY = 48
"""A suite may hold six vectors of float64 at once."""

_LIBRARIES = ("numpy", "numba", "h5py", "mpi4py")
_PEERS = ("POT", "optax", "fastprox", "spgl1", "scikit-learn", "pyproximal")

# A child's peak memory starts from its parent's, so a small process in between takes the measure.
_METER = """
import resource, subprocess, sys, time
start = time.perf_counter()
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


# The setting


@dataclasses.dataclass(frozen=True)
class Setting:
    """The team that runs a suite, and the user's choices."""

    team: Team
    size: int | None = None
    repeats: int = 5
    rank_counts: tuple[int, ...] = (1,)
    data: tuple[str, ...] = ()
    scratch: str | None = None
    shares: tuple[float, ...] = ()

    @property
    def slow_repeats(self) -> int:
        """The timings that a slow call gets."""
        return max(self.repeats // 2, 1)

    def choose_size(self, default: int = 10**8) -> int:
        """The user's size; or the default, unless a few vectors of it would not fit in memory. Collective."""
        if self.size:
            return self.size
        return self.team.broadcast(min(default, free_bytes() // _BYTES_AN_ENTRY))

    def show_progress(self, label: str, done: float, total: float) -> None:
        """Tell the watch how far a suite is, and raise if the job has been asked to stop."""
        self.team.watch.advance(label, done, total)
        self.team.watch.poll()


def installed_version(package: str) -> str | None:
    """A package's version, if it is there."""
    try:
        return importlib.metadata.version(package)
    except importlib.metadata.PackageNotFoundError:
        return None


def _cpu_model() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    if cpuinfo.exists():
        for line in cpuinfo.read_text().splitlines():
            if line.startswith("model name"):
                return line.partition(": ")[2]
    return platform.machine()


def describe_machine(team: Team) -> dict[str, Any]:
    """The hardware and the versions."""
    compiled_for, features = cpu()
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    hardware = {
        "cpu": _cpu_model(),
        "compiled_for": compiled_for,
        "features": features,
        "cores": os.cpu_count(),
        "memory_gb": round(memory / 1e9),
        "system": platform.system(),
        "ranks": team.size,
    }
    versions = {"mpiproj": __version__, "python": platform.python_version()}
    for package in (*_LIBRARIES, *_PEERS):
        if version := installed_version(package):
            versions[package] = version
    if team.size > 1:
        versions["mpi"] = library_version()
    return {"hardware": hardware, "versions": versions}


# Timing calls


def time_in_turns(
    calls: Sequence[Callable[[], Any]], repeats: int, team: Team | None = None
) -> tuple[list[float], list[Any]]:
    """Each call's best time and last result. They take turns, as a machine's speed drifts.

    An untimed round compiles first. Under a team a call lasts as long as on its slowest rank.
    """
    best = [math.inf] * len(calls)
    results = [None] * len(calls)
    for turn in range(repeats + 1):
        for k, call in enumerate(calls):
            results[k] = None  # freeing the last result is no part of the call's time
            if team is not None:
                team.check()  # the ranks start together
            start = time.perf_counter()
            results[k] = call()
            seconds = time.perf_counter() - start
            if team is not None:
                seconds = team.combine(seconds, max)
            if turn > 0:
                best[k] = min(best[k], seconds)
    return best, results


def time_call(call: Callable[[], Any], repeats: int, team: Team | None = None) -> tuple[float, Any]:
    """`time_in_turns` for a single call."""
    [seconds], [result] = time_in_turns([call], repeats, team)
    return seconds, result


def looping(function: Callable[[Any], Any], arrays: list) -> Callable[[], Any]:
    """A call that applies a function to each array, as a user's loop would, and returns the last result."""

    def loop() -> Any:
        for array in arrays:
            result = function(array)
        return result

    return loop


# Timing other processes


def launcher_command(ranks: int = 2) -> list[str]:
    """The start of a command that runs on so many ranks; empty if there is no launcher."""
    folders = [os.path.dirname(sys.executable), *os.get_exec_path()]
    mpiexec = shutil.which("mpiexec", path=os.pathsep.join(folders))
    return [mpiexec, "-n", str(ranks)] if mpiexec else []


def has_launcher() -> bool:
    return bool(launcher_command())


def main_command(module: str, *arguments: str) -> list[str]:
    """The command that runs a module's `main`. With ``-m`` it would load twice, as this package imports it."""
    return [sys.executable, "-c", f"import {module} as suite; suite.main()", *arguments]


def output_of(command: Sequence[str], env: dict[str, str] | None = None) -> str:
    """What a command prints."""
    process = subprocess.run(
        command, capture_output=True, text=True, stdin=subprocess.DEVNULL, timeout=3600, env=env
    )
    if process.returncode:
        raise OSError(f"a timed command failed: {process.stderr.strip()[:500]}")
    return process.stdout


def rerun_on_two_ranks(suite: str, n: int, repeats: int) -> list[Row]:
    """The rows of a suite that is run again, under the launcher."""
    with tempfile.TemporaryDirectory() as folder:
        flags = ["-n", str(n), "--repeats", str(repeats), "--json", "--no-plots", "--output", folder]
        summary = json.loads(output_of([*launcher_command(), *MPIPROJ, "bench", suite, *flags]))
    return summary["suites"][suite]["rows"]


class CommandCost(NamedTuple):
    """A command's time, and the peak memory of its largest process."""

    seconds: float
    megabytes: float


def measure_command(command: Sequence[str]) -> CommandCost:
    """Run a command once."""
    seconds, peak = output_of([sys.executable, "-c", _METER, *command]).split()
    megabytes_a_unit = 1e-6 if sys.platform == "darwin" else 1024e-6  # ru_maxrss is in bytes or in KiB
    return CommandCost(float(seconds), float(peak) * megabytes_a_unit)


def time_commands_in_turns(commands: list[list[str]], repeats: int) -> list[CommandCost]:
    """Each command's best time and highest peak. An untimed round compiles first."""
    for command in commands:
        measure_command(command)
    costs = [CommandCost(math.inf, 0.0)] * len(commands)
    for _ in range(repeats):
        for k, command in enumerate(commands):
            seconds, megabytes = measure_command(command)
            costs[k] = CommandCost(min(costs[k].seconds, seconds), max(costs[k].megabytes, megabytes))
    return costs


# Checking results


class WrongResultError(RuntimeError):
    """A timed call gave a wrong result."""


def require_right(condition: Any, name: str) -> None:
    """Stop the benchmark unless the condition holds for the result of the call of this name."""
    if not condition:
        raise WrongResultError(f"{name} gave a wrong result")


def _read_range(v: SparseResult | NDArray, offset: int, start: int, stop: int) -> NDArray:
    """A range of the whole result, from the block of it that starts at `offset`."""
    if isinstance(v, np.ndarray):
        return v[start - offset : stop - offset]
    first, last = np.searchsorted(v.indices, [start, stop])  # a sparse result's indices are global
    dense = np.zeros(stop - start, v.values.dtype)
    dense[v.indices[first:last] - start] = v.values[first:last]
    return dense


def check_result(
    d: NDArray, onto: ConvexSet, v: SparseResult | NDArray, tau: float, team: Team | None = None
) -> None:
    """Hold a result to the optimality conditions, as ``mpiproj verify`` does. Collective."""
    team = Team() if team is None else team_for(team.comm)  # a new team, which shows no progress
    description = describe(onto)
    block, radius = block_of(d, description, team, "check")
    offset = block.locate(team).start
    stored = team.combine(v.size if isinstance(v, np.ndarray) else v.values.size)
    claim = Claim(np.array([tau]), np.array([radius]), np.array([stored]), block.dtype)

    def read(start: int, stop: int) -> Piece:
        entries = block.read(start - offset, stop - offset)
        arrays = (_read_range(v, offset, start, stop), *entries)
        return Piece(start, *(None if array is None else array[None] for array in arrays))

    objection = check_streamed(description, claim, block, read, team)
    require_right(objection is None, f"{description.name} ({objection})")


def check_threshold(d: NDArray, radius: float, tau: float) -> None:
    """At tau the sum must be the radius, up to tau's rounding, which each active entry adds once."""
    total = 0.0
    active = 0
    for start in range(0, d.size, BUFFERED_STEP):
        gaps = np.subtract(d[start : start + BUFFERED_STEP], tau, dtype=np.float64)
        active += int(np.count_nonzero(gaps >= 0))
        total += float(np.maximum(gaps, 0, out=gaps).sum())
    require_right(abs(total - radius) <= 1e-12 * radius + active * math.ulp(tau), "threshold")
