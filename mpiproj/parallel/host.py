"""What a rank's host has free: memory, scratch space and CPUs. Work that cannot fit is refused, not killed."""

import contextlib
import os
import shutil
import socket
import tempfile
from collections import Counter
from pathlib import Path

from mpiproj.errors import NoRoomError
from mpiproj.parallel.team import Team

_ALWAYS_FITS = 1 << 24
"""Bytes that are small beside the interpreter itself."""

_SCRATCH_SHARE = 0.9
"""Other programs on the host need some of the temporary folder too."""


def _cgroup_room() -> list[int]:
    """The room under each memory limit on this process: SLURM's and containers' limits are cgroups.

    Cached files give way to new memory, but those in a tmpfs cannot.
    """
    rooms = []
    for line in Path("/proc/self/cgroup").read_text().splitlines():
        _, controllers, path = line.split(":", 2)
        if controllers == "":
            root, limit, held = "/sys/fs/cgroup", "memory.max", ("anon", "shmem")
        elif "memory" in controllers.split(","):
            root, limit, held = "/sys/fs/cgroup/memory", "memory.limit_in_bytes", ("total_rss", "total_shmem")
        else:
            continue
        for group in (Path(path), *Path(path).parents):
            with contextlib.suppress(OSError, ValueError):
                folder = Path(f"{root}{group}")
                usage = dict(row.split() for row in (folder / "memory.stat").read_text().splitlines())
                rooms.append(int((folder / limit).read_text()) - sum(int(usage.get(key, 0)) for key in held))
    return rooms


def free_bytes() -> int:
    """The memory that this process could still take."""
    rooms = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    with contextlib.suppress(OSError, KeyError):
        fields = dict(line.split(":") for line in Path("/proc/meminfo").read_text().splitlines())
        rooms.append(int(fields["MemAvailable"].split()[0]) * 1024)
        rooms += _cgroup_room()
    return min(rooms)


def _on_this_host(need: int, team: Team) -> int:
    host = socket.gethostname()
    return team.combine(Counter({host: need}))[host]


def _is_in_memory(folder: str) -> bool:
    with contextlib.suppress(OSError):
        device = os.stat(folder).st_dev
        mounts = Path("/proc/self/mountinfo").read_text().splitlines()
        number = f"{os.major(device)}:{os.minor(device)}"
        return any(line.split()[2] == number and " - tmpfs " in line for line in mounts)
    return False


def scratch_shortage(need: int, team: Team) -> str | None:
    """Words for the lack, if the ranks on any host need more than its temporary folder can take. Collective."""
    total, folder = _on_this_host(need, team), tempfile.gettempdir()
    free = shutil.disk_usage(folder).free
    free = min(free, free_bytes()) if _is_in_memory(folder) else free
    words = (
        f"needs {total / 1e9:.3g} GB of scratch space in {folder} on {socket.gethostname()}, "
        f"which has {free / 1e9:.3g} GB free"
    )
    return team.combine(words if total > _SCRATCH_SHARE * free else None, lambda a, b: a or b)


def require_memory(need: int, team: Team, what: str, remedy: str) -> None:
    """Refuse if the ranks on any host together need more bytes than it has free. Collective."""
    host, total = socket.gethostname(), _on_this_host(need, team)
    if total > _ALWAYS_FITS and total > (free := free_bytes()):
        raise NoRoomError(
            f"{what} needs about {total / 1e9:.3g} GB on {host}, which has {free / 1e9:.3g} GB free; {remedy}"
        )
    team.check()


def binding_fault(threads: int, team: Team) -> str | None:
    """Words for the first host on which binding keeps work off CPUs that it needs. The same on all. Collective."""
    present, host = os.cpu_count() or 1, socket.gethostname()
    mine = frozenset(os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else range(present))

    def merge(a: dict, b: dict) -> dict:
        return {key: a.get(key, 0) + b.get(key, 0) for key in a.keys() | b.keys()}

    ranks = {
        cpus: count for (name, cpus), count in team.combine({(host, mine): 1}, merge).items() if name == host
    }
    words = None
    # Ranks that are confined to a set of CPUs share it, be it one rank's set or that of all.
    for cpus in (mine, frozenset().union(*ranks)):
        count = sum(number for others, number in ranks.items() if others <= cpus)
        if len(cpus) < min(count * threads, present):
            words = (
                f"the CPU affinity on {host} gives {len(cpus)} of its {present} CPUs to {count} "
                f"rank{'s' * (count > 1)} of {threads} thread{'s' * (threads > 1)}. Ask for more CPUs, or turn binding "
                "off: SLURM_CPU_BIND=none, srun --cpus-per-task, or mpirun --bind-to none"
            )
    return team.combine(words, lambda a, b: a or b)
