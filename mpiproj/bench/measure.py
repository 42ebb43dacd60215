"""Timing calls in turns, and checking what they return."""

import dataclasses
import importlib.metadata
import math
import os
import platform
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mpiproj.arrays.blocks import BUFFERED_STEP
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


@dataclasses.dataclass(frozen=True)
class Setting:
    """The user's choices."""

    team: Team
    size: int | None = None
    repeats: int = 5
    cores: tuple[int, ...] = (1,)
    data: tuple[str, ...] = ()
    scratch: str | None = None
    shares: tuple[float, ...] = ()

    def n(self, default: int = 10**8) -> int:
        """The chosen size; or the default, unless a few vectors of it would not fit in memory."""
        return self.size or self.team.broadcast(min(default, free_bytes() // 48))

    def tell(self, label: str, done: float, total: float) -> None:
        self.team.watch.advance(label, done, total)
        self.team.watch.poll()


class Plot(NamedTuple):
    """A figure with one panel for each value of a column, and one line for each value of another."""

    x: str
    y: str
    line: str
    panel: str | None = None
    log: str = ""
    """Holds "x" or "y" for each axis that is logarithmic."""


class Table(NamedTuple):
    """A suite's findings."""

    title: str
    rows: list[dict[str, Any]]
    notes: tuple[str, ...] = ()
    plots: tuple[Plot, ...] = ()


def installed(package: str) -> str | None:
    """A package's version, if it is there."""
    try:
        return importlib.metadata.version(package)
    except importlib.metadata.PackageNotFoundError:
        return None


def machine(team: Team) -> dict[str, Any]:
    """The hardware and the versions."""
    lines = Path("/proc/cpuinfo").read_text().splitlines() if os.path.exists("/proc/cpuinfo") else []
    model = next(
        (line.partition(": ")[2] for line in lines if line.startswith("model name")), platform.machine()
    )
    target, features = cpu()
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    hardware = {"cpu": model, "compiled_for": target, "features": features, "cores": os.cpu_count()}
    hardware |= {"memory_gb": round(memory / 1e9), "system": platform.system(), "ranks": team.size}
    packages = (
        "numpy",
        "numba",
        "h5py",
        "mpi4py",
        "POT",
        "optax",
        "fastprox",
        "spgl1",
        "scikit-learn",
        "pyproximal",
    )
    versions = {"mpiproj": __version__, "python": platform.python_version()}
    versions |= {name: version for name in packages if (version := installed(name))}
    return {
        "hardware": hardware,
        "versions": versions | ({"mpi": library_version()} if team.size > 1 else {}),
    }


class WrongResultError(RuntimeError):
    """A timed call gave a wrong result."""


def in_turns(
    calls: Sequence[Callable[[], Any]], repeats: int, team: Team | None = None
) -> tuple[list[float], list[Any]]:
    """Each call's best time and last result. They take turns, as a machine's speed drifts.

    An untimed round compiles first. Under a team a call lasts as long as on its slowest rank.
    """
    best, results = [math.inf] * len(calls), [None] * len(calls)
    for round_ in range(repeats + 1):
        for k, call in enumerate(calls):
            results[k] = None
            if team:
                team.check()
            start = time.perf_counter()
            results[k] = call()
            seconds = time.perf_counter() - start
            seconds = team.combine(seconds, max) if team else seconds
            best[k] = min(best[k], seconds) if round_ else math.inf
    return best, results


def each(function: Callable[[NDArray], Any], arrays: list[NDArray]) -> Any:
    """Call a function on each array, as a loop would, and return the last result."""
    for array in arrays:
        result = function(array)
    return result


def require_right(condition: Any, what: str) -> None:
    if not condition:
        raise WrongResultError(f"{what} gave a wrong result")


def _range_of(v: SparseResult | NDArray, offset: int, start: int, stop: int) -> NDArray:
    if isinstance(v, np.ndarray):
        return v[start - offset : stop - offset]
    part, dense = slice(*np.searchsorted(v.indices, [start, stop])), np.zeros(stop - start, v.values.dtype)
    dense[v.indices[part] - start] = v.values[part]
    return dense


def check(
    d: NDArray, onto: ConvexSet, v: SparseResult | NDArray, tau: float, team: Team | None = None
) -> None:
    """Hold a result to the optimality conditions, as ``mpiproj verify`` does. Collective."""
    team = team_for(team and team.comm)
    block, radius = block_of(d, description := describe(onto), team, "check")
    stored = team.combine(v.size if isinstance(v, np.ndarray) else v.values.size)
    claim = Claim(np.array([tau]), np.array([radius]), np.array([stored]), block.dtype)

    def read(start: int, stop: int) -> Piece:
        entries = block.read(start - block.offset, stop - block.offset)
        arrays = (_range_of(v, block.offset, start, stop), *entries)
        return Piece(start, *(None if array is None else array[None] for array in arrays))

    objection = check_streamed(description, claim, block, read, team)
    require_right(objection is None, f"{description.name} ({objection})")


def check_threshold(d: NDArray, radius: float, tau: float) -> None:
    """At tau the sum must be the radius, up to tau's rounding."""
    total, count = 0.0, 0
    for start in range(0, d.size, BUFFERED_STEP):
        gaps = np.subtract(d[start : start + BUFFERED_STEP], tau, dtype=np.float64)
        count += int(np.count_nonzero(gaps >= 0))
        total += float(np.maximum(gaps, 0, out=gaps).sum())
    require_right(abs(total - radius) <= 1e-12 * radius + count * math.ulp(tau), "threshold")
