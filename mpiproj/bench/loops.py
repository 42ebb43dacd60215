"""The suite ranks: calls in a solver's loop, plain and by a projector, on one and two ranks."""

import functools
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from mpiproj.bench.measure import (
    Setting,
    check_result,
    has_launcher,
    looping,
    rerun_on_two_ranks,
    time_in_turns,
)
from mpiproj.bench.tables import Row, Table
from mpiproj.parallel.library import load_mpi
from mpiproj.parallel.team import Team
from mpiproj.projection import project, threshold
from mpiproj.projector import Projector
from mpiproj.sets.base import ConvexSet
from mpiproj.sets.capped import CappedSimplex
from mpiproj.sets.simplex import Simplex

_SIZES = (10**4, 10**5, 10**6, 10**7)

_NOISE = 0.01
"""Of a base vector's standard deviation."""

_Draw = Callable[[np.random.Generator, int], NDArray]
"""Gives a block of so many entries."""

_Call = Callable[[NDArray], float]


def ranks(setting: Setting) -> Table:
    """threshold and a projector on one and two ranks, from 1e4 to 1e7 entries"""
    sizes = [n for n in _SIZES if n <= (setting.size or n)] or [setting.size or 0]
    rows = []
    with setting.team.first(2) as team:
        if team is not None:
            for done, n in enumerate(sizes):
                setting.show_progress("ranks", done, len(sizes))
                rows += _time_size(n, setting.repeats, team)
    if setting.team.size == 1 and has_launcher():
        rows += rerun_on_two_ranks("ranks", max(sizes), setting.repeats)
    note = (
        "The floor is d.max(), and on ranks one Allreduce. Plain calls get independent vectors, and a projector one "
        "base plus fresh noise of 1% of its spread. 'unrelated' is a projector's worst time over a plain call's, on "
        "independent vectors of one scale and of scales from 0.01 to 100. 'weights' and 'bounds' are the worst time "
        "over the plain simplex's."
    )
    return Table("threshold over its floor: float64, radius 1 unless given", rows, (note,))


def _inputs(n: int) -> dict[str, tuple[_Draw, float]]:
    """By name: how to draw a block of a vector of this length, and the radius."""

    def nearly_feasible(random: np.random.Generator, length: int) -> NDArray:
        return (random.exponential(size=length) + 0.3 * random.standard_normal(length)) / n

    return {
        "normal": (np.random.Generator.standard_normal, 1.0),
        "normal, n / 10": (np.random.Generator.standard_normal, n / 10),
        "uniform": (np.random.Generator.random, 1.0),
        "nearly feasible": (nearly_feasible, 1.0),
    }


def _time_size(n: int, repeats: int, team: Team) -> list[Row]:
    """A row for plain calls and one for a projector, against the least that any must do. Collective."""
    random = np.random.default_rng(team.rank)
    length = max(n // team.size, 1)
    count = max(4, min(20, 10**6 // n))  # different blocks, so that branch prediction cannot learn one
    plain_row: Row = {"ranks": team.size, "n": n, "call": "plain"}
    projector_row: Row = {"ranks": team.size, "n": n, "call": "projector"}
    floor = _global_max(team)

    def note_worst(row: Row, column: str, ratio: float) -> None:
        row[column] = max(row.get(column, 0.0), ratio)

    def timed(onto: ConvexSet, blocks: list[NDArray]) -> list[float]:
        """The time for one block of the floor, a plain call and a projector."""
        plain: _Call = functools.partial(threshold, onto=onto, comm=team.comm)
        calls = [looping(call, blocks) for call in (floor, plain, Projector(onto, comm=team.comm).threshold)]
        times, (_, *taus) = time_in_turns(calls, 3 * repeats, team)
        v = project(blocks[-1], onto, comm=team.comm)
        for tau in taus:
            check_result(blocks[-1], onto, v, tau, team)
        return [seconds / len(blocks) for seconds in times]

    for name, (draw, radius) in _inputs(n).items():
        onto = Simplex(radius)
        blocks = [draw(random, length) for _ in range(count)]
        plain_row["floor"], plain_seconds, seconds = timed(onto, blocks)
        plain_row[name] = plain_seconds / plain_row["floor"]
        unrelated = seconds / plain_seconds

        if team.size > 1 and n <= min(_SIZES):
            weighted = Simplex(radius, weights=random.uniform(0.5, 1.5, length))
            capped = CappedSimplex(radius, upper=min(0.5, 100 * radius / n))
            for column, other in (("weights", weighted), ("bounds", capped)):
                note_worst(plain_row, column, timed(other, blocks)[1] / plain_seconds)

        base = blocks[0].copy()
        scales = 10 ** np.random.default_rng(0).uniform(-2, 2, count)  # the same on all ranks
        _, plain_seconds, seconds = timed(
            onto, [scale * block for scale, block in zip(scales, blocks, strict=True)]
        )
        note_worst(projector_row, "unrelated", max(unrelated, seconds / plain_seconds))

        blocks = [base + _NOISE * base.std() * random.standard_normal(length) for _ in range(count)]
        projector_row["floor"], _, seconds = timed(onto, blocks)
        projector_row[name] = seconds / projector_row["floor"]

    columns = ["ranks", "n", "call", "floor", *_inputs(n), "unrelated", "weights", "bounds"]
    return [
        {column: row[column] for column in columns if column in row} for row in (plain_row, projector_row)
    ]


def _global_max(team: Team) -> Callable[[NDArray], object]:
    """The floor: one read of a block, and one collective."""
    if team.size == 1:
        return np.ndarray.max
    MPI = load_mpi()
    return lambda d: team.comm.Allreduce(MPI.IN_PLACE, d.max(keepdims=True), MPI.MAX)
