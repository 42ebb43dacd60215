"""A model of the time on more ranks than the machine has. Its figures are estimates, not measurements."""

import functools
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mpiproj.arrays.blocks import share
from mpiproj.bench.measure import check_threshold, in_turns, require_right
from mpiproj.bench.processes import on_two_ranks, two_ranks
from mpiproj.bench.setting import Plot, Setting, Table
from mpiproj.bench.simulation import simulate
from mpiproj.bench.traffic import MOST_RANKS, SHORTEST_BLOCK, counted, find_tau
from mpiproj.files.generate import draw
from mpiproj.parallel.team import Team
from mpiproj.projection import threshold

_RANKS = (1, 2, 8, MOST_RANKS, 1000)
_MEASURED = ("auto", "michelot", "condat")
"""The other methods take minutes."""
_HOP = 10e-6
"""Seconds for one level of a collective's tree."""
_LINK = 10e9
"""Bytes a second into a rank."""


def _modelled(
    d: NDArray, tau: float, method: str, ranks: int, real: dict[str, Any] | None, repeats: int
) -> dict[str, Any]:
    """`real` has the counts of a run on so many ranks, if there was one."""

    def call(team: Team) -> float:
        return find_tau(d[slice(*share(d.size, team.rank, ranks))], method, team)

    if ranks == 1:
        [seconds], [found] = in_turns([lambda: call(Team())], repeats if method == "auto" else 1)
        require_right(found == tau, method)
        return {"method": method, "ranks": 1, "work": seconds, "modelled seconds": seconds}
    costs = simulate(call, ranks, repeats)
    require_right(costs.result == tau, method)
    counts = {key: real[key] if real else getattr(costs, key) for key in ("collectives", "bytes")}
    network = counts["collectives"] * math.ceil(math.log2(ranks)) * _HOP + counts["bytes"] / _LINK
    parts = {
        "work": costs.seconds,
        **counts,
        "counted on": "real ranks" if real else "a stand-in",
        "network": network,
    }
    return {"method": method, "ranks": ranks, **parts, "modelled seconds": costs.seconds + network}


def _measured(n: int, setting: Setting) -> list[dict[str, Any]]:
    rows = []
    with setting.team.first(2) as pair:
        d = draw("normal", n, part=share(n, pair.rank, 2)) if pair else np.empty(0)
        for method in _MEASURED if pair else ():
            [seconds], [tau] = in_turns(
                [functools.partial(threshold, d, method=method, comm=pair)],
                max(setting.repeats // 2, 1),
                pair,
            )
            require_right(math.isclose(tau, threshold(d, comm=pair)), method)
            rows.append({"method": method, "ranks": 2, "measured seconds": seconds})
    return rows


def model(setting: Setting) -> Table:
    """a model of the time on up to 1,000 ranks; under a launcher, only the real runs that check it"""
    n = setting.n()
    if setting.team.size > 1:
        return Table(f"Real runs of threshold on 2 ranks: normal, n = {n:,}", _measured(n, setting))
    d, rows = draw("normal", n), list[dict[str, Any]]()
    check_threshold(d, 1.0, tau := threshold(d))
    for ranks in [count for count in _RANKS if count <= max(n // SHORTEST_BLOCK, 2)]:
        setting.tell("model", len(rows), len(_MEASURED) * len(_RANKS))
        can_run = 1 < ranks <= MOST_RANKS and two_ranks()
        counts: list[Any] = counted("normal", n, ranks, _MEASURED) if can_run else [None] * len(_MEASURED)
        rows += [
            _modelled(d, tau, method, ranks, real, setting.repeats)
            for method, real in zip(_MEASURED, counts, strict=True)
        ]
    for real in on_two_ranks("model", setting, n) if two_ranks() else ():
        next(row for row in rows if (row["method"], row["ranks"]) == (real["method"], 2)).update(real)
    note = (
        "A model: the slowest rank's real work between each two collectives, each collective at "
        f"{_HOP * 1e6:g} us a level of its tree, and {_LINK / 1e9:g} GB/s into the rank that receives most. "
        "It gives each rank one core's memory bandwidth, which the ranks of a full node do not get."
    )
    plots = (Plot("ranks", "modelled seconds", "method", log="xy"),)
    return Table(
        f"MODEL, not a measurement: threshold on many ranks, normal, n = {n:,}", rows, (note,), plots
    )
