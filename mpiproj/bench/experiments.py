"""The paper's experiments."""

import functools
import itertools
import statistics
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mpiproj.arrays.blocks import share
from mpiproj.bench.measure import Plot, Setting, Table, check, in_turns, require_right
from mpiproj.files.generate import draw
from mpiproj.kernels import classic as classic_kernels
from mpiproj.kernels import sorting as sorting_kernels
from mpiproj.parallel.team import Team
from mpiproj.projection import project, project_sparse, threshold
from mpiproj.sets.base import ConvexSet
from mpiproj.sets.l1_ball import L1Ball
from mpiproj.sets.parity import ParityPolytope
from mpiproj.sets.simplex import Simplex
from mpiproj.solve import classic
from mpiproj.solve.classic import Values
from mpiproj.solve.methods import NAMED

SERIAL = {
    "sort-scan": "sort-scan",
    "sort-partial-scan": "sort-scan",
    "michelot": "michelot",
    "condat": "condat",
    "auto": "auto",
}
"""The methods that are timed, each with its own serial version."""

NOTE = (
    "Absolute speedup is serial Condat's time over the method's; relative speedup is its own serial time over it, "
    "which for the partial scan is sort-scan's. "
    "Times include the finish and the output. Each is the median of the rounds, with their least and most."
)
PLOTS = (
    Plot("ranks", "absolute speedup", "method", "case", "y"),
    Plot("ranks", "relative speedup", "method", "case"),
)

Timer = Callable[[Team, list[str]], list[float]]
"""Times some methods on a team."""


def speedups(
    case: str, timer: Timer, setting: Setting, cores: tuple[int, ...] | None = None
) -> list[dict[str, Any]]:
    """Time the serial methods on rank 0, and each method on each number of ranks. Collective.

    A machine's speed drifts, so each speedup is taken within one round. A row has their median and range.
    """
    cores, rounds = cores or setting.cores, list[dict[int, dict[str, float]]]()
    for turn in range(setting.repeats):
        setting.tell(case, turn, setting.repeats)
        rounds.append({})
        for count in sorted({1, *cores}):
            with setting.team.first(count) as team:
                rounds[-1][count] = dict(zip(SERIAL, timer(team, list(SERIAL)), strict=True)) if team else {}
    rows = []
    for count, method in itertools.product(cores, SERIAL) if setting.team.rank == 0 else ():
        row: dict[str, Any] = {"case": case, "method": method, "ranks": count}
        row["seconds"] = statistics.median(each[count][method] for each in rounds)
        for name, serial in (("absolute speedup", "condat"), ("relative speedup", SERIAL[method])):
            gains = [each[1][serial] / each[count][method] for each in rounds]
            row |= {name: statistics.median(gains), f"{name}, least": min(gains), f"{name}, most": max(gains)}
        rows.append(row)
    return rows


class _Case(NamedTuple):
    """A projection of ``scale * draw(distribution) + shift``."""

    distribution: str
    n: int
    onto: Callable[..., ConvexSet] = Simplex
    weighted: bool = False
    scale: float = 1.0
    shift: float = 0.0

    def block(self, team: Team) -> tuple[NDArray, ConvexSet]:
        part = share(self.n, team.rank, team.size)
        d = draw(self.distribution, self.n, part=part)
        np.add(np.multiply(d, self.scale, out=d), self.shift, out=d)
        return d, self.onto(
            weights=1 - draw("uniform", self.n, 1, part=part)
        ) if self.weighted else self.onto()

    def time(self, team: Team, methods: list[str]) -> list[float]:
        d, onto = self.block(team)
        function: Any = project if isinstance(onto, ParityPolytope) else project_sparse
        tau, times = threshold(d, onto, comm=team), []
        for method in methods:
            [seconds], [v] = in_turns(
                [functools.partial(function, d, onto, method=method, comm=team)], 2, team
            )
            check(d, onto, v, tau, team)
            times.append(seconds)
        return times


def _table(title: str, cases: dict[str, _Case], setting: Setting) -> Table:
    rows = [row for name, case in cases.items() for row in speedups(name, case.time, setting)]
    return Table(title, rows, (NOTE,), PLOTS)


def _odd(setting: Setting) -> int:
    return (n := setting.n()) - 1 + n % 2


def distributions(setting: Setting) -> Table:
    """speedup on three distributions"""
    n, names = setting.n(), {"U[0, 1]": "uniform", "N(0, 1)": "normal", "N(0, 1e-3)": "narrow-normal"}
    return _table(
        f"E1: distributions, n = {n:,}", {key: _Case(name, n) for key, name in names.items()}, setting
    )


def sizes(setting: Setting) -> Table:
    """speedup at n / 100, n / 10 and n (the paper: -n 1e9)"""
    n = setting.n()
    return _table(
        "E2: sizes, N(0, 1)",
        {f"n = {k:.0e}": _Case("normal", max(k, 1)) for k in (n // 100, n // 10, n)},
        setting,
    )


def ball(setting: Setting) -> Table:
    """speedup on the l1 ball"""
    n = setting.n()
    return _table(f"E3: the l1 ball, N(0, 1), n = {n:,}", {"l1 ball": _Case("normal", n, L1Ball)}, setting)


def parity(setting: Setting) -> Table:
    """speedup on the parity polytope, and on its simplex step"""
    n, centered = _odd(setting), functools.partial(ParityPolytope, centered=True)
    cases = {
        "whole projection": _Case("uniform", n, centered, shift=1),
        "simplex step": _Case("uniform", n, scale=-1, shift=-1),
    }
    return _table(f"E4: the parity polytope, U[1, 2], n = {n:,}", cases, setting)


def weighted(setting: Setting) -> Table:
    """speedup with weights"""
    n = _odd(setting)
    cases = {
        "weighted simplex": _Case("normal", n, Simplex, True),
        "weighted l1 ball": _Case("normal", n, L1Ball, True),
    }
    return _table(f"E5: weights from U[0, 1], N(0, 1), n = {n:,}", cases, setting)


def radii(setting: Setting) -> Table:
    """speedup at radii from 1 to 1e6, on 40 ranks or all there are"""
    n, ranks, rows = setting.n(), min(40, max(setting.cores)), []
    for name, scale in (("N(0, 1)", 1), ("N(0, 100)", 10)):
        for radius in (10.0**power for power in range(7)):
            case = _Case("normal", n, functools.partial(Simplex, radius), scale=scale)
            rows += [{"radius": radius, **row} for row in speedups(name, case.time, setting, (ranks,))]
    plots = tuple(
        Plot("radius", f"{kind} speedup", "method", "case", log)
        for kind, log in (("absolute", "xy"), ("relative", "x"))
    )
    return Table(f"E11: radii, n = {n:,}, ranks = {ranks}", rows, (NOTE,), plots)


_BLOCKS = 8


def _against(
    title: str, count: Callable[[NDArray], int], law: str, formula: Callable[[int], float], setting: Setting
) -> Table:
    rows, worst = [], 0.0
    for tenths in range(1, 11):
        setting.tell(title, tenths - 1, 10)
        n = max(setting.n(10**7) * tenths // 10, 1)
        mean = float(np.mean([count(draw("uniform", n, seed=10 * tenths + trial)) for trial in range(10)]))
        rows += [
            {"n": n, "series": "measured", "entries": mean},
            {"n": n, "series": law, "entries": formula(n)},
        ]
        worst = max(worst, abs(mean / formula(n) - 1))
    note = f"Means of 10 trials; the furthest is {worst:.1%} from {law}."
    return Table(title, rows, (note,), (Plot("n", "entries", "series"),))


def active_count(setting: Setting) -> Table:
    """the number of active entries, beside sqrt(2n)"""
    return _against(
        "E7: active entries",
        lambda d: project_sparse(d).values.size,
        "sqrt(2n)",
        lambda n: (2 * n) ** 0.5,
        setting,
    )


def filter_output(setting: Setting) -> Table:
    """the number that Filter keeps, beside (2.2n)^(2/3)"""
    kept = lambda d: classic.condat_filtered(Values(d), 1.0).r.size  # noqa: E731
    return _against(
        "E8: entries kept by Filter", kept, "(2.2n)^(2/3)", lambda n: (2.2 * n) ** (2 / 3), setting
    )


def michelot_passes(setting: Setting) -> Table:
    """the candidates left after each pass of Michelot's method, beside n / 2^j"""
    n, left = setting.n(10**6), np.zeros((100, 14))
    for trial, sizes in enumerate(left):
        setting.tell("E9", trial, len(left))
        r, size = draw("uniform", n, seed=trial), n
        for j in range(sizes.size):
            sizes[j] = size = classic_kernels.michelot_pass(r, None, size, 1.0)[1]
    rows = [
        {"pass": j, "series": series, "candidates": value}
        for j, mean in enumerate(left.mean(axis=0).tolist(), 1)
        for series, value in (("measured", mean), ("n / 2^j", n / 2**j))
    ]
    note = "Means of 100 trials. Halving ends at the active set, of about sqrt(2n) entries."
    return Table(
        f"E9: Michelot's passes, n = {n:,}", rows, (note,), (Plot("pass", "candidates", "series", log="y"),)
    )


def _by_blocks(method: str, d: NDArray) -> float:
    """A parallel scheme's whole work, done by one core."""
    blocks = [Values(block) for block in np.array_split(d, _BLOCKS)]
    if method == "michelot":
        return classic.michelot(
            Values(np.concatenate([classic.pivot_survivors(classic.michelot, b, 1.0).r for b in blocks])), 1.0
        )
    if method == "condat":
        return classic.condat_finish(
            Values(np.concatenate([classic.condat_survivors(block, 1.0).r for block in blocks])), 1.0
        )
    r = -np.sort(np.concatenate([np.sort(-block.r) for block in blocks]), kind="stable")
    if method == "sort-scan":
        return sorting_kernels.full_scan(r, None, 0.0, 0.0, 1.0)[1]
    return sorting_kernels.partial_scan(r, None, 0.0, 0.0, 1.0, np.empty(r.size))[1]


def one_core(setting: Setting) -> Table:
    """each parallel scheme beside its serial method, on one core"""
    d, rows = draw("uniform", setting.n()), []
    for k, method in enumerate(("sort-scan", "sort-partial-scan", "michelot", "condat")):
        setting.tell("E10", k, 4)
        serial = functools.partial(NAMED[method].estimate, Values(d), 1.0, Team())
        times, taus = in_turns(
            [serial, functools.partial(_by_blocks, method, d)], max(setting.repeats // 2, 1)
        )
        require_right(np.allclose(taus, threshold(d), rtol=0, atol=1e-9), method)
        rows.append(
            {
                "method": method,
                "serial seconds": times[0],
                "parallel seconds": times[1],
                "ratio": times[1] / times[0],
            }
        )
    note = f"The parallel scheme takes {_BLOCKS} blocks in turn. Neither side has the finish."
    return Table(f"E10: everything on one core, n = {d.size:,}", rows, (note,))
