"""Whether the launcher has left the ranks and their threads enough CPUs."""

import os
import socket

from mpiproj.parallel.team import Team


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
