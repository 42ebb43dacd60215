"""Which launcher started this process, and whether the MPI library agrees with it."""

import argparse
import contextlib
import os
import re
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from mpiproj.errors import InputError

if TYPE_CHECKING:
    from mpiproj.cli.console import Console
    from mpiproj.parallel.team import Team

# Each launcher's variables for a process's number, and for the count if it gives one.
_LAUNCHERS = (
    ("PMI_ID", ""),  # Hydra with -pmi-port
    ("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"),
    ("PMI_RANK", "PMI_SIZE"),
    ("FLUX_TASK_RANK", "FLUX_JOB_SIZE"),
    ("PALS_RANKID", ""),
    ("ALPS_APP_PE", ""),
)
_ALONE = "To run as one independent process, pass --no-mpi or set MPIPROJ_NO_MPI=1"


class Launch(NamedTuple):
    """What a launcher says. `variable` is where it gives the size, or else the rank."""

    variable: str
    rank: int
    size: int | None

    def __str__(self) -> str:
        return f"{self.variable}={self.rank if self.size is None else self.size}"


def _number(variable: str) -> int | None:
    return int(value) if (value := os.environ.get(variable, "")).isdecimal() else None


def _stated(rank_variable: str, size_variable: str) -> Launch | None:
    rank, size = _number(rank_variable), _number(size_variable)
    if size is None:
        return None if rank is None else Launch(rank_variable, rank, None)
    return Launch(size_variable, rank or 0, size)


def launch() -> Launch | None:
    """What started this process. An outer launcher's variables linger, so one that says "1 process" counts last.

    SLURM's own count only if there is no other, since mpiexec starts its helpers with srun. SLURM_NTASKS never
    does: a batch script sets it for plain commands too.
    """
    found = [each for names in _LAUNCHERS if (each := _stated(*names))]
    by_slurm = (
        os.environ.get("PMIX_NAMESPACE", "").startswith("slurm") and "SLURM_STEP_NUM_TASKS" in os.environ
    )
    if not (by_slurm or "OMPI_COMM_WORLD_SIZE" in os.environ) and (pmix := _stated("PMIX_RANK", "")):
        found.append(pmix)
    if not found and "SLURM_STEP_NUM_TASKS" in os.environ:
        return _stated("SLURM_PROCID", "SLURM_STEP_NUM_TASKS")
    return min(found, key=lambda each: each.size == 1, default=None)


def rank() -> int:
    """This process's number according to the launcher, before MPI has started."""
    return started.rank if (started := launch()) else 0


def parent_of(process: int) -> int:
    return int(Path(f"/proc/{process}/stat").read_text().rpartition(")")[2].split()[1])


def is_launcher(process: int) -> bool:
    names = ("hydra_pmi_proxy", "mpiexec", "mpirun", "prterun", "orterun")
    return Path(f"/proc/{process}/comm").read_text().startswith(names)


def _runs_mpi(process: Path) -> bool:
    """A library that is only loaded, as into a shell under a profiler, has no shared memory and no threads."""
    maps = (process / "maps").read_text()
    started = re.search(r"^\S+ rw-s ", maps, re.MULTILINE) or len(os.listdir(process / "task")) > 1
    return bool(started and re.search(r"/libmpi(ch|_\w+)?[.-]", maps))


def _inherited_from_a_rank(started: Launch) -> bool:
    """Whether an ancestor has taken this process's place in the job. Starting MPI again would hang or abort."""
    process, entry = os.getppid(), f"{started.variable}={os.environ[started.variable]}".encode()
    with contextlib.suppress(OSError):
        while entry in (folder := Path(f"/proc/{process}")).joinpath("environ").read_bytes().split(b"\0"):
            if is_launcher(process):
                return False
            if _runs_mpi(folder):
                return True
            process = parent_of(process)
    return False


def _refuse_pmix_with_mpich(started: Launch) -> None:
    """MPICH that was built without PMIx aborts while it starts, if the launcher speaks only that."""
    from mpiproj.parallel.library import lacks_pmix

    if "PMIX_RANK" in os.environ and not started.variable.startswith("PMI_") and lacks_pmix():
        raise InputError(
            f"the launcher ({started}) speaks PMIx, as Open MPI's mpirun and srun --mpi=pmix do, but the MPI "
            f"library is an MPICH that does not. Use MPICH's own mpirun, or srun --mpi=pmi2. {_ALONE}"
        )


def join(options: argparse.Namespace, console: "Console") -> "Team":
    """Start MPI if a launcher may have started several processes."""
    from mpiproj.parallel.library import load_mpi
    from mpiproj.parallel.ranks import Ranks
    from mpiproj.parallel.team import Team

    started = launch()
    alone = options.no_mpi or os.environ.get("MPIPROJ_NO_MPI", "0") not in ("", "0")
    console.speaks |= alone
    if alone or started is None or started.size == 1:
        return Team(watch=console)
    if _inherited_from_a_rank(started):
        console.speaks = True
        console.say(
            "warning: a rank of another MPI program started this, so it runs alone; --no-mpi says so too"
        )
        return Team(watch=console)
    _refuse_pmix_with_mpich(started)
    world = load_mpi().COMM_WORLD
    if world.Get_size() == 1 and (started.size or started.rank):
        console.speaks |= started.size is None  # rank 0 cannot know
        raise InputError(
            f"the launcher started {started.size or 'several'} processes ({started}), but each is alone in MPI, so "
            "the launcher does not match the MPI library. Use that library's own mpirun, or srun --mpi=pmix or "
            f"--mpi=pmi2 (see srun --mpi=list). {_ALONE}"
        )
    console.speaks, console.in_step = world.Get_rank() == 0, True
    return Ranks(world, watch=console) if world.Get_size() > 1 else Team(watch=console)
