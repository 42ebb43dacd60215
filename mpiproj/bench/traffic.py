"""What reaches rank 0, counted on real ranks. Counts do not depend on the cores, so the ranks may outnumber them."""

import functools
import json
import math
import os
import pickle
import sys
from collections.abc import Callable, Sequence
from typing import Any

from numpy.typing import NDArray

from mpiproj.arrays.blocks import share
from mpiproj.bench.measure import (
    Setting,
    has_launcher,
    launcher_command,
    main_command,
    output_of,
    require_right,
)
from mpiproj.bench.tables import Plot, Row, Table
from mpiproj.errors import InputError
from mpiproj.files.generate import draw
from mpiproj.parallel.library import load_mpi
from mpiproj.parallel.ranks import Ranks
from mpiproj.parallel.team import Team
from mpiproj.projection import UNIT_SIMPLEX
from mpiproj.solve.caller import Caller
from mpiproj.solve.methods import METHODS
from mpiproj.solve.plan import plan_for
from mpiproj.solve.problem import Warm

MOST_REAL_RANKS = 64
"""Each takes 150 MB."""

_SHORTEST_BLOCK = 5000

_OVERSUBSCRIBE = {
    "MPIR_CVAR_ENABLE_HEAVY_YIELD": "1",
    "OMPI_MCA_mpi_yield_when_idle": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
}
"""Lets MPICH and Open MPI run more ranks than cores, and makes a rank that waits give up its core."""


def traffic(setting: Setting) -> Table:
    """the entries and bytes that reach rank 0, and the collectives, on 2 to 64 real ranks (10 GB)"""
    if not has_launcher():
        raise InputError("the suite traffic starts ranks, and there is no mpiexec on the PATH")
    n = setting.choose_size(10**7)
    rows = []
    ranks = 2
    while ranks <= min(MOST_REAL_RANKS, most_useful_ranks(n)):
        setting.show_progress("traffic", ranks, MOST_REAL_RANKS)
        rows += count_traffic("uniform", n, ranks, METHODS)
        law = math.sqrt(2 * ranks * n)
        rows.append({"method": "sqrt(2kn)", "ranks": ranks, "entries": law, "bytes": 8 * law})
        ranks *= 2
    plots = (
        Plot("ranks", "entries", line="method", log="xy"),
        Plot("ranks", "bytes", line="method", log="xy"),
        Plot("ranks", "collectives", line="method", log="x"),
    )
    note = "Counted, not timed. The ranks outnumber the cores, which changes no count."
    title = f"What reaches rank 0 while tau is found: U[0, 1], radius 1, n = {n:,}"
    return Table(title, rows, (note,), plots)


def most_useful_ranks(n: int) -> int:
    """More ranks than this leave each too few entries to be worth trying."""
    return max(n // _SHORTEST_BLOCK, 2)


def count_traffic(distribution: str, n: int, ranks: int, methods: Sequence[str]) -> list[Row]:
    """Start so many ranks, and return a row for each method."""
    command = [*launcher_command(ranks), *main_command(__name__, distribution, str(n), *methods)]
    return json.loads(output_of(command, env=os.environ | _OVERSUBSCRIBE))


def main() -> None:
    """On each rank that `count_traffic` starts: count, and print the rows from rank 0."""
    world = load_mpi().COMM_WORLD
    distribution, size, *methods = sys.argv[1:]
    n = int(size)
    d = draw(distribution, n, part=share(n, world.rank, world.size))
    rows = []
    taus = set()
    for method in methods:
        comm = _CountingComm(world)
        team = Ranks(comm)
        taus.add(find_tau(d, method, team))
        most_elsewhere = world.allreduce(comm.bytes if world.rank else 0, op=max)
        counts = {
            "entries": team.gathered,
            "bytes": comm.bytes,
            "bytes to another rank": most_elsewhere,
            "collectives": comm.collectives,
        }
        rows.append({"method": method, "ranks": world.size, **counts})
    require_right(len(taus) == 1, "a method")
    if world.rank == 0:
        json.dump(rows, sys.stdout)


def find_tau(d: NDArray, method: str, team: Team, warm: Warm | None = None) -> float:
    """`threshold`, or with `warm` a projector's, on the team itself, which then has the counts. Collective."""
    caller = Caller(team, method, threads=1, axis=None, offsets=None, nan_policy="raise", warm=warm)
    plan = plan_for(d, UNIT_SIMPLEX, axis=None) if method == "auto" else None
    return caller.threshold(d, UNIT_SIMPLEX, plan)


class _CountingComm:
    """A communicator that counts its collectives, and the bytes that they deliver to this rank."""

    def __init__(self, comm: Any) -> None:
        self.comm = comm
        self.collectives = 0
        self.bytes = 0
        # `Ranks` uses these too, and they are no collectives.
        self.handle = comm.handle
        self.Get_rank = comm.Get_rank
        self.Get_size = comm.Get_size

    def __getattr__(self, name: str) -> Callable[..., Any]:
        return functools.partial(self._run_collective, name)

    def _run_collective(self, name: str, *arguments: Any, **options: Any) -> Any:
        result = getattr(self.comm, name)(*arguments, **options)
        self.collectives += 1
        if name.lower() == "bcast" and self.comm.rank == 0:
            return result  # it only sends
        if name.islower():  # mpi4py's collectives of pickled objects
            self.bytes += len(pickle.dumps(result))
        else:
            self.bytes += _buffer_bytes(arguments[-1])
        return result


def _buffer_bytes(target: NDArray | list | None) -> int:
    """What arrives in a receive buffer: an array, a list of an array and each rank's count, or None."""
    if target is None:
        return 0
    if isinstance(target, list):
        array, counts, *_ = target
        return sum(counts) * array.itemsize
    return target.nbytes
