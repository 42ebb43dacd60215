"""Long vectors in one process, against the time it takes just to read or copy them."""

import contextlib
import functools
import statistics
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mpiproj.arrays.blocks import Block, Chunk
from mpiproj.arrays.columns import working_column, working_type
from mpiproj.bench.measure import Setting, Table, check, check_threshold, in_turns
from mpiproj.bench.peers import simplex_peers
from mpiproj.files.generate import draw
from mpiproj.parallel.team import Team
from mpiproj.projection import project, project_sparse, threshold
from mpiproj.sets.base import ConvexSet, describe
from mpiproj.sets.l1_ball import L1Ball
from mpiproj.sets.parity import ParityPolytope
from mpiproj.sets.simplex import Simplex
from mpiproj.solve.methods import METHODS
from mpiproj.solve.routes import solve_block
from mpiproj.storage.source import open_vector
from mpiproj.storage.stored import Address

_RADII = (1.0, 1e2, 1e4, 1e6, 1e7, 1e8)


def _peers(d: NDArray, radius: float) -> dict[str, Any]:
    """The peers are slow, so they get a twentieth of the entries and of a large radius."""
    some, radius = np.ascontiguousarray(d[::20]), max(radius / 20, 1.0)
    peers, ours = simplex_peers(), project(some, Simplex(radius))
    calls = [functools.partial(peer, some, radius) for peer in peers.values()]
    times, results = in_turns([d.max, *calls], 2)
    right = [np.abs(result - ours).sum() <= 1e-6 * radius for result in results[1:]]
    return {
        name: 20 * t / times[0] if ok else "wrong"
        for name, t, ok in zip(peers, times[1:], right, strict=True)
    }


def speed(setting: Setting) -> Table:
    """the main calls, against d.max() or np.copyto"""
    n, rows = setting.n(), list[dict[str, Any]]()

    def row(
        work: str, floor: str, target: float, call: Callable, base: Callable, d: NDArray, onto: ConvexSet
    ) -> None:
        setting.tell("speed", len(rows), 8)
        (least, ours), (_, result) = in_turns([base, call], setting.repeats)
        if isinstance(result, float):
            check_threshold(d, float(describe(onto).radius), result)
        else:
            check(d, onto, result, threshold(d, onto))
        rows.append({"work": work, "floor": floor, "seconds": ours, "ratio": ours / least, "target": target})

    for name in ("ascending", "uniform", "normal"):
        d = draw(name, n)
        row(
            f"project_sparse, {name}",
            "d.max()",
            1.2,
            functools.partial(project_sparse, d),
            d.max,
            d,
            Simplex(),
        )
        rows[-1] |= _peers(d, 1.0)
    dense, ball = Simplex(n / 100), L1Ball(n / 100)
    row(
        f"threshold, normal, radius {n / 100:g}", "d.max()", 2.5, lambda: threshold(d, dense), d.max, d, dense
    )
    rows[-1] |= _peers(d, n / 100)
    row(
        "project_sparse, normal, condat",
        "d.max()",
        4,
        lambda: project_sparse(d, method="condat"),
        d.max,
        d,
        Simplex(),
    )
    other = draw("uniform", n, seed=1)
    weighted, both = Simplex(weights=other), lambda: (d.max(), other.max())
    row(
        "project_sparse, weighted",
        "d.max(), w.max()",
        2,
        lambda: project_sparse(d, weighted),
        both,
        d,
        weighted,
    )
    copy = lambda: np.copyto(other, d)  # noqa: E731
    row(
        f"project(out=), ball, radius {n / 100:g}",
        "np.copyto",
        3.5,
        lambda: project(d, ball, out=other),
        copy,
        d,
        ball,
    )
    d = np.add(other := draw("uniform", n - 1 + n % 2), 1)
    parity = ParityPolytope(centered=True)
    row(
        "project(out=), parity, U[1, 2]",
        "np.copyto",
        5,
        lambda: project(d, parity, out=other),
        copy,
        d,
        parity,
    )
    note = "The peers' columns are their time over d.max(), output included, scaled up from a twentieth of the entries."
    return Table(f"Time over the floor: n = {n:,}, float64, one thread, radius 1 unless given", rows, (note,))


def _layers(n: int) -> NDArray:
    """Generated float32 values like a network's weights: layers of different spread, and a few near 1."""
    d, random = draw("normal", n, dtype=np.float32), np.random.default_rng(0)
    for layer in np.array_split(d, 48):
        layer *= 0.02 * random.lognormal(0, 0.7)
        layer[:768] += 1
    return d


def _waves(n: int) -> NDArray:
    period = np.sin(np.arange(10_007) * (2 * np.pi / 10_007)) + np.sin(np.arange(10_007))
    return np.resize(period, n)


def _vectors(setting: Setting, n: int) -> Iterator[tuple[str, NDArray]]:
    for path in setting.data:
        with contextlib.ExitStack() as stack:
            column = open_vector(Address(path), stack).column
            yield (
                path,
                working_column(column, working_type(column.dtype), -np.inf).read(0, column.size).copy(),
            )
    if setting.data:
        return
    for name in (
        "normal",
        "ascending",
        "equal",
        "counts",
        "mostly-zero",
        "outlier",
        "cauchy",
        "lognormal",
        "offset",
    ):
        yield name, draw(name, n)
    yield "periodic", _waves(n)
    yield "float32 layers", _layers(n)
    yield "feasible", draw("uniform", n)


def _cost(d: NDArray, radius: float, repeats: int) -> tuple[float, int]:
    """The time of `threshold` over that of d.max(), and its passes."""
    onto = Simplex(radius)
    (ours, least), (tau, _) = in_turns([lambda: threshold(d, onto), d.max], max(repeats // 2, 1))
    check_threshold(d, radius, tau)
    solve_block(describe(onto), Block.holding(Chunk(d)), radius, "auto", counter := Team())
    return ours / least, counter.passes


def _heavy_tails(n: int) -> Iterator[tuple[str, NDArray]]:
    yield from ((name, draw(name, n)) for name in ("cauchy", "lognormal"))
    for shape in (0.7, 1.0, 1.5):
        yield f"pareto {shape:g}", np.random.default_rng(0).pareto(shape, n)


def inputs(setting: Setting) -> Table:
    """threshold on awkward inputs or those in --data, at radii from 1 to 1e8 or at --shares of the positive sum"""
    shares, n = setting.shares, setting.n(5 * 10**7 if setting.shares else 10**8)
    rows, found = list[dict[str, Any]](), list[tuple[float, int]]()
    for name, d in _heavy_tails(n) if shares and not setting.data else _vectors(setting, n):
        rows.append({"input": name})
        positive = float(d.sum(where=d > 0, dtype=np.float64)) if shares else 1.0
        for column in shares or _RADII:
            setting.tell(f"inputs, {name}", len(rows[-1]) - 1, len(shares or _RADII))
            if name == "feasible":
                d *= column / d.sum()
            ratio, passes = _cost(d, column * positive, setting.repeats)
            found.append((ratio, passes))
            rows[-1][f"{column:g}"] = f"{ratio:.2f}" + f" ({passes})" * (passes > 1)
    ratios = [ratio for ratio, _ in found]
    one_pass = max((ratio for ratio, passes in found if passes == 1), default=0)
    usual = (
        f"Median {statistics.median(ratios):.2f} (target 1.5); worst in one pass {one_pass:.2f} (3); worst"
    )
    note = f"Worst {max(ratios):.2f} (target 5)" if shares else f"{usual} {max(ratios):.2f} (4)"
    note += f"; most passes {max(passes for _, passes in found)} (2), shown in brackets."
    size = "" if setting.data else f": n = {n:,}"
    by = "the radius's share of the positive sum" if shares else "radius"
    return Table(f"threshold over d.max(), by {by}{size}", rows, (note,))


def methods(setting: Setting) -> Table:
    """each method's growth in time from n / 10 to n"""
    n, rows = setting.n(10**7), list[dict[str, Any]]()
    names = ("normal", "ascending", "descending", "equal", "counts", "offset", "1e6 * w")
    for k, name in enumerate(names):
        setting.tell("methods", k, len(names))
        cases = []
        for size in (max(n // 10, 1), n):
            w = 0.1 + draw("uniform", size, seed=1) if name == names[-1] else None
            d = draw(name, size) if w is None else 1e6 * w + 1e-3 * draw("normal", size)
            cases += [(d, Simplex(radius, weights=w)) for radius in (1.0, size / 10)]
        for method in METHODS:
            calls = [functools.partial(project, d, onto, method=method) for d, onto in cases]
            times, results = in_turns(calls, max(setting.repeats // 2, 1))
            for (d, onto), v in zip(cases, results, strict=True):
                check(d, onto, v, threshold(d, onto))
            rows.append({"input": name, "method": method, "seconds": times[2], "growth": times[2] / times[0]})
            rows[-1] |= {"seconds, dense": times[3], "growth, dense": times[3] / times[1]}
    worst = max(max(row["growth"], row["growth, dense"]) for row in rows)
    note = f"The worst growth is {worst:.1f} (target 20). The radius is 1, or n / 10 for a dense result."
    return Table(f"project by each method at n = {n:,}, and its growth from a tenth of that", rows, (note,))
