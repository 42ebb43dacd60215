"""Long vectors in one process, against the time it takes just to read or copy them."""

import contextlib
import functools
import statistics
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mpiproj.arrays.blocks import Block, Chunk
from mpiproj.arrays.columns import working_column, working_type
from mpiproj.bench.measure import Setting, check_result, check_threshold, time_in_turns
from mpiproj.bench.peers import simplex_peers
from mpiproj.bench.tables import Row, Table
from mpiproj.files.generate import draw
from mpiproj.parallel.team import Team
from mpiproj.projection import project, project_sparse, threshold
from mpiproj.sets.base import ConvexSet, describe
from mpiproj.sets.l1_ball import L1Ball
from mpiproj.sets.parity import ParityPolytope
from mpiproj.sets.simplex import Simplex
from mpiproj.solve.methods import METHODS
from mpiproj.solve.routes import solve_block
from mpiproj.storage.source import open_array
from mpiproj.storage.stored import Address

_RADII = (1.0, 1e2, 1e4, 1e6, 1e7, 1e8)
_AWKWARD_DISTRIBUTIONS = (
    "normal",
    "ascending",
    "equal",
    "counts",
    "mostly-zero",
    "outlier",
    "cauchy",
    "lognormal",
    "offset",
)
_MAIN_CALLS = 8
_PEER_STRIDE = 20
_NEAR_WEIGHTS = "1e6 * w"
"""The input whose entries are nearly proportional to their weights."""


class _Floor(NamedTuple):
    """A NumPy call that only reads or copies the same arrays as the call that is timed."""

    name: str
    call: Callable[[], object]


def speed(setting: Setting) -> Table:
    """the main calls, against d.max() or np.copyto"""
    n = setting.choose_size()
    large_radius = n / 100
    rows: list[Row] = []

    def add_row(
        work: str, call: Callable[[], object], d: NDArray, onto: ConvexSet, floor: _Floor, target: float
    ) -> None:
        setting.show_progress("speed", len(rows), _MAIN_CALLS)
        (floor_seconds, seconds), (_, result) = time_in_turns([floor.call, call], setting.repeats)
        if isinstance(result, float):
            check_threshold(d, float(describe(onto).radius), result)
        else:
            check_result(d, onto, result, threshold(d, onto))
        ratio = seconds / floor_seconds
        rows.append({"work": work, "floor": floor.name, "seconds": seconds, "ratio": ratio, "target": target})

    for name in ("ascending", "uniform", "normal"):
        d = draw(name, n)
        reading = _Floor("d.max()", d.max)
        add_row(
            f"project_sparse, {name}", functools.partial(project_sparse, d), d, Simplex(), reading, target=1.2
        )
        rows[-1] |= _time_peers(d, radius=1.0)

    # The next four rows keep the last d, which is normal.
    large = Simplex(large_radius)
    work = f"threshold, normal, radius {large_radius:g}"
    add_row(work, lambda: threshold(d, large), d, large, reading, target=2.5)
    rows[-1] |= _time_peers(d, large_radius)

    work = "project_sparse, normal, condat"
    add_row(work, lambda: project_sparse(d, method="condat"), d, Simplex(), reading, target=4)

    weights = draw("uniform", n, seed=1)
    weighted = Simplex(weights=weights)
    reading = _Floor("d.max(), w.max()", lambda: (d.max(), weights.max()))
    add_row("project_sparse, weighted", lambda: project_sparse(d, weighted), d, weighted, reading, target=2)

    out = weights  # which are no longer needed
    ball = L1Ball(large_radius)
    copying = _Floor("np.copyto", functools.partial(np.copyto, out, d))
    work = f"project(out=), ball, radius {large_radius:g}"
    add_row(work, lambda: project(d, ball, out=out), d, ball, copying, target=3.5)

    out = draw("uniform", n - 1 + n % 2)  # of odd length, so that clipping is not enough
    d = out + 1
    parity = ParityPolytope(centered=True)
    copying = _Floor("np.copyto", functools.partial(np.copyto, out, d))
    add_row(
        "project(out=), parity, U[1, 2]", lambda: project(d, parity, out=out), d, parity, copying, target=5
    )

    note = "The peers' columns are their time over d.max(), output included, scaled up from a twentieth of the entries."
    return Table(f"Time over the floor: n = {n:,}, float64, one thread, radius 1 unless given", rows, (note,))


def _time_peers(d: NDArray, radius: float) -> Row:
    """Each peer's time over d.max(). They are slow, so they get a twentieth of the entries and of a large radius."""
    sample = np.ascontiguousarray(d[::_PEER_STRIDE])
    radius = max(radius / _PEER_STRIDE, 1.0)
    peers = simplex_peers()
    expected = project(sample, Simplex(radius))
    calls = [functools.partial(peer, sample, radius) for peer in peers.values()]
    (floor_seconds, *times), (_, *results) = time_in_turns([d.max, *calls], repeats=2)
    columns: Row = {}
    for name, seconds, v in zip(peers, times, results, strict=True):
        is_right = np.abs(v - expected).sum() <= 1e-6 * radius
        columns[name] = _PEER_STRIDE * seconds / floor_seconds if is_right else "wrong"
    return columns


class _SearchCost(NamedTuple):
    """The time of `threshold` over that of d.max(), and its passes."""

    ratio: float
    passes: int

    def __str__(self) -> str:
        if self.passes > 1:
            return f"{self.ratio:.2f} ({self.passes})"
        return f"{self.ratio:.2f}"


def inputs(setting: Setting) -> Table:
    """threshold on awkward inputs or those in --data, at radii from 1 to 1e8 or at --shares of the positive sum"""
    by_shares = bool(setting.shares)
    columns = setting.shares or _RADII
    n = setting.choose_size(5 * 10**7 if by_shares else 10**8)
    if setting.data:
        vectors = _read_vectors(setting.data)
    elif by_shares:
        vectors = _heavy_tails(n)
    else:
        vectors = _awkward_vectors(n)

    rows = []
    costs = []
    for name, d in vectors:
        row = {"input": name}
        unit = float(d.sum(where=d > 0, dtype=np.float64)) if by_shares else 1.0
        for done, column in enumerate(columns):
            setting.show_progress(f"inputs, {name}", done, len(columns))
            if name == "feasible":
                d *= column / d.sum()
            cost = _measure_search(d, column * unit, setting.slow_repeats)
            costs.append(cost)
            row[f"{column:g}"] = str(cost)
        rows.append(row)

    title = "threshold over d.max(), by "
    title += "the radius's share of the positive sum" if by_shares else "radius"
    if not setting.data:
        title += f": n = {n:,}"
    return Table(title, rows, (_summarise_costs(costs, by_shares),))


def _measure_search(d: NDArray, radius: float, repeats: int) -> _SearchCost:
    onto = Simplex(radius)
    (seconds, floor_seconds), (tau, _) = time_in_turns([lambda: threshold(d, onto), d.max], repeats)
    check_threshold(d, radius, tau)
    team = Team()  # `threshold` does not tell its passes, so solve again on a team that counts them
    solve_block(describe(onto), Block.holding(Chunk(d)), radius, "auto", team)
    return _SearchCost(seconds / floor_seconds, team.passes)


def _summarise_costs(costs: list[_SearchCost], by_shares: bool) -> str:
    worst = max(cost.ratio for cost in costs)
    if by_shares:
        ratios = f"Worst {worst:.2f} (target 5)"
    else:
        median = statistics.median(cost.ratio for cost in costs)
        one_pass = max((cost.ratio for cost in costs if cost.passes == 1), default=0)
        ratios = (
            f"Median {median:.2f} (target 1.5); worst in one pass {one_pass:.2f} (3); worst {worst:.2f} (4)"
        )
    most_passes = max(cost.passes for cost in costs)
    return f"{ratios}; most passes {most_passes} (2), shown in brackets."


def _read_vectors(paths: tuple[str, ...]) -> Iterator[tuple[str, NDArray]]:
    """Each file's vector, with -inf for its masked entries, which keeps them out of the projection."""
    for path in paths:
        with contextlib.ExitStack() as stack:
            stored = open_array(Address(path), stack).column
            column = working_column(stored, working_type(stored.dtype), fill=-np.inf)
            yield path, column.read(0, stored.size).copy()


def _heavy_tails(n: int) -> Iterator[tuple[str, NDArray]]:
    for name in ("cauchy", "lognormal"):
        yield name, draw(name, n)
    for shape in (0.7, 1.0, 1.5):
        yield f"pareto {shape:g}", np.random.default_rng(0).pareto(shape, n)


def _awkward_vectors(n: int) -> Iterator[tuple[str, NDArray]]:
    for name in _AWKWARD_DISTRIBUTIONS:
        yield name, draw(name, n)
    yield "periodic", _waves(n)
    yield "float32 layers", _layers(n)
    yield "feasible", draw("uniform", n)  # `inputs` scales it to each radius


def _waves(n: int) -> NDArray:
    period = 10_007
    steps = np.arange(period)
    return np.resize(np.sin(steps * (2 * np.pi / period)) + np.sin(steps), n)


def _layers(n: int) -> NDArray:
    """Generated float32 values like a network's weights: layers of different spread, and a few near 1."""
    d = draw("normal", n, dtype=np.float32)
    random = np.random.default_rng(0)
    for layer in np.array_split(d, 48):
        layer *= 0.02 * random.lognormal(0, 0.7)
        layer[:768] += 1
    return d


def methods(setting: Setting) -> Table:
    """each method's growth in time from n / 10 to n"""
    n = setting.choose_size(10**7)
    names = ("normal", "ascending", "descending", "equal", "counts", "offset", _NEAR_WEIGHTS)
    rows = []
    for done, name in enumerate(names):
        setting.show_progress("methods", done, len(names))
        problems = [*_sparse_and_dense(name, max(n // 10, 1)), *_sparse_and_dense(name, n)]
        for method in METHODS:
            rows.append({"input": name, **_measure_growth(problems, method, setting.slow_repeats)})
    worst = max(max(row["growth"], row["growth, dense"]) for row in rows)
    note = f"The worst growth is {worst:.1f} (target 20). The radius is 1, or n / 10 for a dense result."
    return Table(f"project by each method at n = {n:,}, and its growth from a tenth of that", rows, (note,))


def _sparse_and_dense(name: str, n: int) -> list[tuple[NDArray, Simplex]]:
    """One vector twice: with the set that gives a sparse result, and with the one that gives a dense result."""
    if name == _NEAR_WEIGHTS:
        weights = 0.1 + draw("uniform", n, seed=1)
        d = 1e6 * weights + 1e-3 * draw("normal", n)
    else:
        weights = None
        d = draw(name, n)
    return [(d, Simplex(radius, weights=weights)) for radius in (1.0, n / 10)]


def _measure_growth(problems: list[tuple[NDArray, Simplex]], method: str, repeats: int) -> Row:
    """Time a method on the short vector's two problems and the long vector's two."""
    calls = [functools.partial(project, d, onto, method=method) for d, onto in problems]
    (short_sparse, short_dense, long_sparse, long_dense), results = time_in_turns(calls, repeats)
    for (d, onto), v in zip(problems, results, strict=True):
        check_result(d, onto, v, threshold(d, onto))
    return {
        "method": method,
        "seconds": long_sparse,
        "growth": long_sparse / short_sparse,
        "seconds, dense": long_dense,
        "growth, dense": long_dense / short_dense,
    }
