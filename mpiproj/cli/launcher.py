"""Which launcher started this process, and whether the MPI library agrees with it."""

import argparse
import os
from typing import TYPE_CHECKING

from mpiproj.errors import InputError

if TYPE_CHECKING:
    from mpiproj.cli.console import Console
    from mpiproj.parallel.team import Team

# The first that is set counts. SLURM_NTASKS is not among them: a batch script sets it for plain commands too.
_SIZES = ("PMI_SIZE", "OMPI_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")
_RANKS = (
    "PMI_RANK",
    "OMPI_COMM_WORLD_RANK",
    "PMIX_RANK",
    "PMI_ID",
    "PALS_RANKID",
    "ALPS_APP_PE",
    "FLUX_TASK_RANK",
)


def _first(names: tuple[str, ...]) -> tuple[str, int] | None:
    return next(((name, int(os.environ[name])) for name in names if os.environ.get(name, "").isdigit()), None)


def tasks() -> tuple[str, int] | None:
    """The variable in which the launcher states how many processes it started, and that number."""
    return _first(_SIZES)


def rank() -> int:
    """This process's number according to the launcher, before MPI has started."""
    found = _first(_RANKS) or (tasks() and _first(("SLURM_PROCID",)))
    return found[1] if found else 0


def join(options: argparse.Namespace, console: "Console") -> "Team":
    """Start MPI if a launcher started several processes."""
    from mpiproj.parallel.library import load_mpi
    from mpiproj.parallel.ranks import Ranks
    from mpiproj.parallel.team import Team

    stated = tasks()
    alone = options.no_mpi or os.environ.get("MPIPROJ_NO_MPI", "0") not in ("", "0")
    console.speaks |= alone
    if alone or (stated[1] <= 1 if stated else not _first(_RANKS)):
        return Team(watch=console)
    world = load_mpi().COMM_WORLD
    if world.Get_size() == 1 and stated:
        raise InputError(
            f"the launcher started {stated[1]} processes ({stated[0]}), but each is alone in MPI, so the launcher "
            "does not match the MPI library. Use that library's own mpirun, or srun --mpi=pmix or --mpi=pmi2 "
            "(see srun --mpi=list). To run as one independent process, pass --no-mpi or set MPIPROJ_NO_MPI=1"
        )
    console.speaks, console.in_step = world.Get_rank() == 0, True
    return Ranks(world, watch=console) if world.Get_size() > 1 else Team(watch=console)
