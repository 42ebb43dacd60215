"""How much memory is free, so that work which cannot fit is refused rather than killed."""

import contextlib
import os
import socket
from collections import Counter
from pathlib import Path

from mpiproj.errors import NoRoomError
from mpiproj.parallel.team import Team

_ALWAYS_FITS = 1 << 24
"""Bytes that are small beside the interpreter itself."""


def _cgroup_room() -> list[int]:
    """The room under each memory limit on this process: SLURM's and containers' limits are cgroups."""
    rooms = []
    for line in Path("/proc/self/cgroup").read_text().splitlines():
        _, controllers, path = line.split(":", 2)
        if controllers == "":
            root, names = "/sys/fs/cgroup", ("memory.max", "anon")
        elif "memory" in controllers.split(","):
            root, names = "/sys/fs/cgroup/memory", ("memory.limit_in_bytes", "total_rss")
        else:
            continue
        for group in (Path(path), *Path(path).parents):
            with contextlib.suppress(OSError, ValueError, KeyError):
                folder = Path(f"{root}{group}")
                usage = dict(row.split() for row in (folder / "memory.stat").read_text().splitlines())
                rooms.append(int((folder / names[0]).read_text()) - int(usage[names[1]]))
    return rooms


def free_bytes() -> int:
    """The memory that this process could still take."""
    rooms = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    with contextlib.suppress(OSError, KeyError):
        fields = dict(line.split(":") for line in Path("/proc/meminfo").read_text().splitlines())
        rooms.append(int(fields["MemAvailable"].split()[0]) * 1024)
        rooms += _cgroup_room()
    return min(rooms)


def demand(need: int, team: Team, what: str, remedy: str) -> None:
    """Refuse if the ranks on any host together need more bytes than it has free. Collective."""
    host = socket.gethostname()
    total = team.combine(Counter({host: need}))[host]
    if total > _ALWAYS_FITS and total > (free := free_bytes()):
        raise NoRoomError(
            f"{what} needs about {total / 1e9:.3g} GB on {host}, which has {free / 1e9:.3g} GB free; {remedy}"
        )
    team.check()
