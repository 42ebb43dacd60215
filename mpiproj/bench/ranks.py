"""The search at every size, in one process and on two ranks, against the least that any must do."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mpiproj.bench.measure import check, each, in_turns
from mpiproj.bench.processes import on_two_ranks, two_ranks
from mpiproj.bench.setting import Setting, Table
from mpiproj.parallel.library import load_mpi
from mpiproj.parallel.team import Team
from mpiproj.projection import project, threshold
from mpiproj.sets.base import ConvexSet
from mpiproj.sets.capped import CappedSimplex
from mpiproj.sets.simplex import Simplex

_TARGETS = {
    1: {10**5: 6, 3 * 10**5: 5, 10**6: 4.5, 10**7: 1.8},
    2: {10**4: 10, 10**5: 10, 10**6: 6, 10**7: 2.4},
}


def _blocks(n: int, team: Team) -> dict[str, tuple[list[NDArray], float]]:
    """Several different blocks of each kind, so that branch prediction cannot learn one, and the radius."""
    random, shape = np.random.default_rng(team.rank), (max(1, min(20, 10**6 // n)), n // team.size)
    normal = random.standard_normal(shape)
    nearly = (random.exponential(size=shape) + 0.3 * normal) / n
    kinds = {
        "normal": (normal, 1.0),
        "normal, n / 10": (normal, n / 10),
        "uniform": (random.random(shape), 1.0),
    }
    return {
        name: (list(d), radius) for name, (d, radius) in (kinds | {"nearly feasible": (nearly, 1.0)}).items()
    }


def _floor(team: Team) -> Callable[[NDArray], Any]:
    if team.size == 1:
        return np.ndarray.max
    MPI = load_mpi()
    return lambda d: team.comm.Allreduce(MPI.IN_PLACE, d.max(keepdims=True), MPI.MAX)


def _times(sets: list[ConvexSet], blocks: list[NDArray], repeats: int, team: Team) -> list[float]:
    """The floor's time for one block, and that of `threshold` on each set."""
    calls: list[Any] = [
        _floor(team),
        *(functools.partial(threshold, onto=onto, comm=team.comm) for onto in sets),
    ]
    times, taus = in_turns([functools.partial(each, call, blocks) for call in calls], 3 * repeats, team)
    for onto, tau in zip(sets, taus[1:], strict=True):
        check(blocks[-1], onto, project(blocks[-1], onto, comm=team.comm), tau, team)
    return [seconds / len(blocks) for seconds in times]


def _rows(setting: Setting, team: Team) -> list[dict[str, Any]]:
    rows, targets = list[dict[str, Any]](), _TARGETS[team.size]
    for n in [n for n in targets if n <= (setting.size or n)] or [setting.n()]:
        setting.tell("ranks", len(rows), len(targets))
        ratios, others = {}, dict[str, list[float]](weights=[], bounds=[])
        for name, (blocks, radius) in _blocks(n, team).items():
            sets: list[ConvexSet] = [Simplex(radius)]
            if team.size > 1 and n <= min(targets):
                w = np.random.default_rng(team.rank).uniform(0.5, 1.5, blocks[0].size)
                sets += [Simplex(radius, weights=w), CappedSimplex(radius, upper=min(0.5, 100 * radius / n))]
            floor, plain, *rest = _times(sets, blocks, setting.repeats, team)
            ratios[name] = plain / floor
            for found, seconds in zip(others.values(), rest, strict=False):
                found.append(seconds / plain)
        rows.append({"ranks": team.size, "n": n, "floor": floor, **ratios, "target": targets.get(n, "")})
        rows[-1] |= {name: max(found) for name, found in others.items() if found}
    return rows


def ranks(setting: Setting) -> Table:
    """threshold on one and two ranks, from 1e4 to 1e7 entries"""
    with setting.team.first(2) as team:
        rows = _rows(setting, team) if team else []
    if setting.team.size == 1 and two_ranks():
        rows += on_two_ranks("ranks", setting, setting.size or max(_TARGETS[2]))
    note = (
        "On ranks the floor is d.max() and one Allreduce. The columns weights and bounds give the worst time over "
        "the plain simplex's; their targets are 2 and 4."
    )
    return Table("threshold over d.max(): float64, radius 1 unless given", rows, (note,))
