"""What a suite is given, and what it gives back."""

import dataclasses
import importlib.metadata
import os
import platform
from pathlib import Path
from typing import Any, NamedTuple

from mpiproj.kernels.compiler import cpu
from mpiproj.parallel.host import free_bytes
from mpiproj.parallel.library import library_version
from mpiproj.parallel.team import Team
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
