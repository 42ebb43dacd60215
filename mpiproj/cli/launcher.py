"""Which launcher started this process, and whether the MPI library agrees with it."""

import argparse
import contextlib
import os
import re
from pathlib import Path
from typing import TYPE_CHECKING

from mpiproj.errors import InputError
from mpiproj.launch import Launch, launch

if TYPE_CHECKING:
    from mpiproj.cli.console import Console
    from mpiproj.parallel.team import Team

_LAUNCHER_PROGRAMS = ("hydra_pmi_proxy", "mpiexec", "mpirun", "prterun", "orterun")
_HOW_TO_RUN_ALONE = "To run as one independent process, pass --no-mpi or set MPIPROJ_NO_MPI=1"


def parent_of(process: int) -> int:
    """The id of a process's parent."""
    # The line is "pid (name) state parent ...", and the name may hold spaces and brackets.
    after_name = Path(f"/proc/{process}/stat").read_text().rpartition(")")[2]
    _state, parent, *_ = after_name.split()
    return int(parent)


def is_launcher(process: int) -> bool:
    return Path(f"/proc/{process}/comm").read_text().startswith(_LAUNCHER_PROGRAMS)


def _runs_mpi(process: int) -> bool:
    """Whether a process has started MPI."""
    maps = Path(f"/proc/{process}/maps").read_text()
    if not re.search(r"/libmpi(ch|_\w+)?[.-]", maps):
        return False
    # A library that is only loaded, as into a shell under a profiler, has no shared memory and no threads.
    has_shared_memory = re.search(r"^\S+ rw-s ", maps, re.MULTILINE) is not None
    return has_shared_memory or len(os.listdir(f"/proc/{process}/task")) > 1


def _environment_of(process: int) -> list[bytes]:
    return Path(f"/proc/{process}/environ").read_bytes().split(b"\0")


def _inherited_from_a_rank(started: Launch) -> bool:
    """Whether an ancestor has taken this process's place in the job. Starting MPI again would hang or abort."""
    entry = f"{started.variable}={os.environ[started.variable]}".encode()
    process = os.getppid()
    with contextlib.suppress(OSError):
        while entry in _environment_of(process):
            if is_launcher(process):
                return False
            if _runs_mpi(process):
                return True
            process = parent_of(process)
    return False


def _refuse_pmix_with_mpich(started: Launch) -> None:
    """MPICH that was built without PMIx aborts while it starts, if the launcher speaks only that."""
    from mpiproj.parallel.library import lacks_pmix

    if "PMIX_RANK" in os.environ and not started.variable.startswith("PMI_") and lacks_pmix():
        raise InputError(
            f"the launcher ({started}) speaks PMIx, as Open MPI's mpirun and srun --mpi=pmix do, but the MPI "
            f"library is an MPICH that does not. Use MPICH's own mpirun, or srun --mpi=pmi2. {_HOW_TO_RUN_ALONE}"
        )


def join(options: argparse.Namespace, console: "Console") -> "Team":
    """Start MPI if a launcher may have started several processes, and settle which console speaks."""
    # These import NumPy, which must not load before the signals are caught.
    from mpiproj.parallel.library import load_mpi
    from mpiproj.parallel.ranks import Ranks
    from mpiproj.parallel.team import Team

    if options.no_mpi or os.environ.get("MPIPROJ_NO_MPI", "0") not in ("", "0"):
        console.speaks = True
        return Team(watch=console)
    started = launch()
    if started is None or started.size == 1:
        return Team(watch=console)
    if _inherited_from_a_rank(started):
        console.speaks = True
        console.say(
            "warning: a rank of another MPI program started this, so it runs alone; --no-mpi says so too"
        )
        return Team(watch=console)

    _refuse_pmix_with_mpich(started)
    world = load_mpi().COMM_WORLD
    has_siblings = bool(started.size or started.rank)
    if has_siblings and world.Get_size() == 1:
        if started.size is None:
            console.speaks = True  # without a size, rank 0 cannot know that anything is wrong
        raise InputError(
            f"the launcher started {started.size or 'several'} processes ({started}), but each is alone in MPI, so "
            "the launcher does not match the MPI library. Use that library's own mpirun, or srun --mpi=pmix or "
            f"--mpi=pmi2 (see srun --mpi=list). {_HOW_TO_RUN_ALONE}"
        )
    console.speaks = world.Get_rank() == 0
    console.mpi_started = True
    if world.Get_size() == 1:
        return Team(watch=console)
    return Ranks(world, watch=console)
