"""What the environment says of the launcher that started this process. It needs no MPI."""

import os
from typing import NamedTuple

# Each launcher's variables for a process's number, and for the count if it gives one.
_LAUNCHER_VARIABLES = (
    ("PMI_ID", ""),  # Hydra with -pmi-port
    ("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"),
    ("PMI_RANK", "PMI_SIZE"),
    ("FLUX_TASK_RANK", "FLUX_JOB_SIZE"),
    ("PALS_RANKID", ""),
    ("ALPS_APP_PE", ""),
)


class Launch(NamedTuple):
    """What a launcher says. `variable` is where it gives the size, or else the rank."""

    variable: str
    rank: int
    size: int | None

    def __str__(self) -> str:
        return f"{self.variable}={self.rank if self.size is None else self.size}"


def _read_number(variable: str) -> int | None:
    value = os.environ.get(variable, "")
    return int(value) if value.isdecimal() else None


def _read_launch(rank_variable: str, size_variable: str) -> Launch | None:
    """What one launcher's variables say, or None if neither is set."""
    rank = _read_number(rank_variable)
    size = _read_number(size_variable)
    if size is not None:
        return Launch(size_variable, rank or 0, size)
    if rank is not None:
        return Launch(rank_variable, rank, None)
    return None


def launch() -> Launch | None:
    """What started this process, according to the environment."""
    in_slurm_step = "SLURM_STEP_NUM_TASKS" in os.environ
    slurm_set_pmix = in_slurm_step and os.environ.get("PMIX_NAMESPACE", "").startswith("slurm")
    candidates = [_read_launch(*variables) for variables in _LAUNCHER_VARIABLES]
    # PMIx gives no size, so prefer the own variables of SLURM or Open MPI where it comes from them.
    if not slurm_set_pmix and "OMPI_COMM_WORLD_SIZE" not in os.environ:
        candidates.append(_read_launch("PMIX_RANK", ""))
    found = [candidate for candidate in candidates if candidate is not None]

    # An outer launcher's variables linger, so one that says "1 process" counts last.
    for candidate in found:
        if candidate.size != 1:
            return candidate
    if found:
        return found[0]
    # SLURM's own count only if there is no other, since mpiexec starts its helpers with srun. SLURM_NTASKS
    # never does: a batch script sets it for plain commands too.
    if in_slurm_step:
        return _read_launch("SLURM_PROCID", "SLURM_STEP_NUM_TASKS")
    return None


def rank() -> int:
    """This process's number according to the launcher, before MPI has started."""
    started = launch()
    return 0 if started is None else started.rank
