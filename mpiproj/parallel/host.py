"""What a rank's host has free: memory, scratch space and CPUs. Work that cannot fit is refused, not killed."""

import contextlib
import os
import shutil
import socket
import tempfile
from collections import Counter, defaultdict
from pathlib import Path
from typing import NamedTuple

from mpiproj.errors import NoRoomError
from mpiproj.parallel.team import Team

_ALWAYS_FITS = 1 << 24
"""Bytes that are small beside the interpreter itself."""

_SCRATCH_SHARE = 0.9
"""Other programs on the host need some of the temporary folder too."""


def _room_in_cgroups(root: str, path: str, limit_file: str, held_keys: tuple[str, ...]) -> list[int]:
    """The room under the limit of a cgroup, and of each above it, that has one."""
    rooms = []
    for group in (Path(path), *Path(path).parents):
        folder = Path(f"{root}{group}")
        with contextlib.suppress(OSError, ValueError):  # no such file, or the limit is "max"
            usage = dict(row.split() for row in (folder / "memory.stat").read_text().splitlines())
            held = sum(int(usage.get(key, 0)) for key in held_keys)
            rooms.append(int((folder / limit_file).read_text()) - held)
    return rooms


def _room_under_limits() -> list[int]:
    """The room under each memory limit on this process: SLURM's and containers' limits are cgroups."""
    rooms = []
    for line in Path("/proc/self/cgroup").read_text().splitlines():
        _, controllers, path = line.split(":", 2)
        # Cached files give way to new memory, so they do not count as held. Those in a tmpfs (shmem) cannot.
        if controllers == "":  # version 2 of cgroups
            rooms += _room_in_cgroups("/sys/fs/cgroup", path, "memory.max", ("anon", "shmem"))
        elif "memory" in controllers.split(","):
            held_keys = ("total_rss", "total_shmem")
            rooms += _room_in_cgroups("/sys/fs/cgroup/memory", path, "memory.limit_in_bytes", held_keys)
    return rooms


def free_bytes() -> int:
    """The memory that this process could still take."""
    rooms = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    with contextlib.suppress(OSError, KeyError):
        fields = dict(line.split(":") for line in Path("/proc/meminfo").read_text().splitlines())
        available_kb = int(fields["MemAvailable"].split()[0])
        rooms.append(available_kb * 1024)
        rooms += _room_under_limits()
    return min(rooms)


class _Need(NamedTuple):
    """The bytes that a rank needs, and those that it finds free."""

    host: str
    need: int
    free: int
    folder: str = ""


def _first_shortage(needs: list[_Need], share_of_free: float) -> _Need | None:
    """The first rank whose host cannot meet the needs of all its ranks, with the sum of those as its need."""
    totals: Counter[str] = Counter()
    for each in needs:
        totals[each.host] += each.need
    for each in needs:
        if totals[each.host] > share_of_free * each.free:
            return each._replace(need=totals[each.host])
    return None


def require_memory(need: int, team: Team, what: str, remedy: str) -> None:
    """Refuse if the ranks on any host together need more bytes than it has free. Collective."""
    own = _Need(socket.gethostname(), need, max(free_bytes(), _ALWAYS_FITS))
    short = team.decide_from(own, lambda needs: _first_shortage(needs, 1.0))
    if short:
        raise NoRoomError(
            f"{what} needs about {short.need / 1e9:.3g} GB on {short.host}, "
            f"which has {short.free / 1e9:.3g} GB free; {remedy}"
        )


def _is_in_memory(folder: str) -> bool:
    """Whether a folder lies on a tmpfs."""
    with contextlib.suppress(OSError):
        device = os.stat(folder).st_dev
        number = f"{os.major(device)}:{os.minor(device)}"
        mounts = Path("/proc/self/mountinfo").read_text().splitlines()
        return any(line.split()[2] == number and " - tmpfs " in line for line in mounts)
    return False


def scratch_shortage(need: int, team: Team) -> str | None:
    """Words for the lack, if the ranks on any host need more than its temporary folder can take. Collective."""
    folder = tempfile.gettempdir()
    free = shutil.disk_usage(folder).free
    if _is_in_memory(folder):
        free = min(free, free_bytes())
    own = _Need(socket.gethostname(), need, free, folder)
    short = team.decide_from(own, lambda needs: _first_shortage(needs, _SCRATCH_SHARE))
    if short is None:
        return None
    return (
        f"needs {short.need / 1e9:.3g} GB of scratch space in {short.folder} on {short.host}, "
        f"which has {short.free / 1e9:.3g} GB free"
    )


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}s" if count > 1 else f"{count} {noun}"


class _Binding(NamedTuple):
    """The CPUs that a rank may use, and the number that its host has."""

    host: str
    present: int
    cpus: frozenset[int]


def _first_binding_fault(bindings: list[_Binding], threads: int) -> str | None:
    by_host: dict[tuple[str, int], Counter[frozenset[int]]] = defaultdict(Counter)
    for host, present, cpus in bindings:
        by_host[host, present][cpus] += 1

    for (host, present), ranks_by_cpus in by_host.items():
        # Ranks that are confined to a set of CPUs share it, be it the set of all or one rank's.
        for cpus in (frozenset().union(*ranks_by_cpus), *ranks_by_cpus):
            ranks = sum(count for others, count in ranks_by_cpus.items() if others <= cpus)
            if len(cpus) < min(ranks * threads, present):
                return (
                    f"the CPU affinity on {host} gives {len(cpus)} of its {present} CPUs to {_counted(ranks, 'rank')} "
                    f"of {_counted(threads, 'thread')}. Ask for more CPUs, or turn binding off: SLURM_CPU_BIND=none, "
                    "srun --cpus-per-task, or mpirun --bind-to none"
                )
    return None


def usable_cpus() -> frozenset[int]:
    """The CPUs that this process may run on."""
    if hasattr(os, "sched_getaffinity"):
        return frozenset(os.sched_getaffinity(0))
    return frozenset(range(os.cpu_count() or 1))


def binding_fault(threads: int, team: Team) -> str | None:
    """Words for the first host on which binding keeps work off CPUs that it needs. The same on all. Collective."""
    own = _Binding(socket.gethostname(), os.cpu_count() or 1, usable_cpus())
    return team.decide_from(own, lambda bindings: _first_binding_fault(bindings, threads))
