"""What reaches rank 0, counted on real ranks. Counts do not depend on the cores, so the ranks may outnumber them."""

import functools
import json
import math
import os
import pickle
import sys
from collections.abc import Sequence
from typing import Any

from numpy.typing import NDArray

from mpiproj.arrays.blocks import share
from mpiproj.bench.measure import Plot, Setting, Table, require_right
from mpiproj.bench.processes import output_of, two_ranks
from mpiproj.errors import InputError
from mpiproj.files.generate import draw
from mpiproj.parallel.library import load_mpi
from mpiproj.parallel.ranks import Ranks
from mpiproj.parallel.team import Team
from mpiproj.projection import UNIT_SIMPLEX
from mpiproj.sets.base import describe
from mpiproj.sets.call import block_of
from mpiproj.solve.methods import METHODS
from mpiproj.solve.routes import solve_block

MOST_RANKS = 64
"""Each takes 150 MB."""

SHORTEST_BLOCK = 5000
"""More ranks than leave each so many entries are not tried."""

_CROWDED = {
    "MPIR_CVAR_ENABLE_HEAVY_YIELD": "1",
    "OMPI_MCA_mpi_yield_when_idle": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
}


class _Counting:
    """A communicator that counts its collectives, and the bytes that they deliver to this rank."""

    def __init__(self, comm: Any) -> None:
        self.comm, self.handle, self.Get_rank, self.Get_size = comm, comm.handle, comm.Get_rank, comm.Get_size
        self.collectives = self.bytes = 0

    def __getattr__(self, name: str) -> Any:
        return functools.partial(self._count, name)

    def _count(self, name: str, *arguments: Any) -> Any:
        result, target = getattr(self.comm, name)(*arguments), arguments[-1]
        self.collectives += 1
        if name.islower():
            self.bytes += len(pickle.dumps(result))
        elif target is not None:
            self.bytes += sum(target[1]) * target[0].itemsize if isinstance(target, list) else target.nbytes
        return result


def find_tau(d: NDArray, method: str, team: Team) -> float:
    """`threshold`, on the team itself, which then has the counts."""
    onto = describe(UNIT_SIMPLEX)
    return solve_block(onto, *block_of(d, onto, team, "threshold", method), method, team).tau


def main() -> None:
    """On each rank: count, and print the rows from rank 0."""
    world, (distribution, n, *methods) = load_mpi().COMM_WORLD, sys.argv[1:]
    d, rows, taus = draw(distribution, int(n), part=share(int(n), world.rank, world.size)), [], set()
    for method in methods:
        with Ranks(comm := _Counting(world)) as team:
            taus.add(find_tau(d, method, team))
        counts = {"entries": team.gathered, "bytes": comm.bytes, "collectives": comm.collectives}
        rows.append({"method": method, "ranks": world.size, **counts})
    require_right(len(taus) == 1, "a method")
    if world.rank == 0:
        json.dump(rows, sys.stdout)


def counted(distribution: str, n: int, ranks: int, methods: Sequence[str]) -> list[dict[str, Any]]:
    """Start so many ranks, and return a row for each method."""
    program = (
        sys.executable,
        "-c",
        f"import {__name__} as suite; suite.main()",
        distribution,
        str(n),
        *methods,
    )
    return json.loads(output_of(*two_ranks()[:2], str(ranks), *program, env=os.environ | _CROWDED))


def traffic(setting: Setting) -> Table:
    """the entries and bytes that reach rank 0, and the collectives, on 2 to 64 real ranks (10 GB)"""
    if not two_ranks():
        raise InputError("the suite traffic starts ranks, and there is no mpiexec on the PATH")
    n, rows = setting.n(10**7), list[dict[str, Any]]()
    for ranks in [2**k for k in range(1, MOST_RANKS.bit_length()) if 2**k <= max(n // SHORTEST_BLOCK, 2)]:
        setting.tell("traffic", ranks, MOST_RANKS)
        law = math.sqrt(2 * ranks * n)
        rows += counted("uniform", n, ranks, METHODS)
        rows.append({"method": "sqrt(2kn)", "ranks": ranks, "entries": law, "bytes": 8 * law})
    scales = {"entries": "xy", "bytes": "xy", "collectives": "x"}
    plots = tuple(Plot("ranks", name, "method", log=log) for name, log in scales.items())
    note = "Counted, not timed. The ranks outnumber the cores, which changes no count."
    return Table(
        f"What reaches rank 0 while tau is found: U[0, 1], radius 1, n = {n:,}", rows, (note,), plots
    )
