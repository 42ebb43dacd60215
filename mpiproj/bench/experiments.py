"""The paper's experiments: speedup on ranks in E1 to E6 and E11, and its theory in one process in E7 to E10."""

import dataclasses
import functools
import itertools
import os
import statistics
import time
from collections.abc import Callable, Mapping

import numpy as np
from numpy.typing import NDArray

from mpiproj.arrays.blocks import share
from mpiproj.bench.fit_suites import ENTRIES_A_ROW, draw_entries
from mpiproj.bench.measure import Setting, check_result, require_right, time_call, time_in_turns
from mpiproj.bench.tables import Plot, Row, Table
from mpiproj.files.generate import draw
from mpiproj.kernels import classic as classic_kernels
from mpiproj.kernels import sorting as sorting_kernels
from mpiproj.lasso.libsvm import read_table
from mpiproj.lasso.matrix import Sparse, spread
from mpiproj.lasso.minibatch import minibatch
from mpiproj.lasso.objective import set_up_problem
from mpiproj.lasso.samples import Samples
from mpiproj.lasso.solving import Settings
from mpiproj.parallel.team import Team
from mpiproj.projection import project, project_sparse, threshold
from mpiproj.sets.base import ConvexSet
from mpiproj.sets.l1_ball import L1Ball
from mpiproj.sets.parity import ParityPolytope
from mpiproj.sets.simplex import Simplex
from mpiproj.solve import classic
from mpiproj.solve.classic import Values
from mpiproj.solve.methods import NAMED

_SERIAL_VERSIONS = {
    "sort-scan": "sort-scan",
    "sort-partial-scan": "sort-scan",
    "michelot": "michelot",
    "condat": "condat",
    "auto": "auto",
}
"""The methods that are timed, each with its own serial version."""

_SPEEDUP_NOTE = (
    "Absolute speedup is serial Condat's time over the method's; relative speedup is its own serial time over it, "
    "which for the partial scan is sort-scan's. "
    "Times include the finish and the output. Each is the median of the rounds, with their least and most."
)

_KDD_WIDTHS = {"kdd2010": 20_216_830, "kdd2012": 54_686_452}
_KDD_HEIGHT = 20_000
_MINIBATCH_STEPS = 10
_BLOCKS = 8
"""Into which E10 splits the vector."""

_Timer = Callable[[Team], dict[str, float]]
"""Gives the seconds of each method of `_SERIAL_VERSIONS` on a team. Collective."""

_Round = dict[int, dict[str, float]]
"""Seconds, by the number of ranks and the method."""


# Measuring speedup


def _measure_speedups(case: str, timer: _Timer, rank_counts: tuple[int, ...], setting: Setting) -> list[Row]:
    """Time the serial methods on rank 0, and each method on each number of ranks. Collective.

    Only rank 0, which takes part in every run, returns rows.
    """
    rounds = []
    for done in range(setting.repeats):
        setting.show_progress(case, done, setting.repeats)
        times: _Round = {}
        for ranks in sorted({1, *rank_counts}):
            with setting.team.first(ranks) as team:
                if team is not None:
                    times[ranks] = timer(team)
        rounds.append(times)
    if setting.team.rank != 0:
        return []
    return [
        _speedup_row(case, method, ranks, rounds)
        for ranks, method in itertools.product(rank_counts, _SERIAL_VERSIONS)
    ]


def _speedup_row(case: str, method: str, ranks: int, rounds: list[_Round]) -> Row:
    seconds = statistics.median(times[ranks][method] for times in rounds)
    row = {"case": case, "method": method, "ranks": ranks, "seconds": seconds}
    baselines = {"absolute speedup": "condat", "relative speedup": _SERIAL_VERSIONS[method]}
    for name, baseline in baselines.items():
        # A machine's speed drifts, so each speedup is taken within one round.
        speedups = [times[1][baseline] / times[ranks][method] for times in rounds]
        row[name] = statistics.median(speedups)
        row[f"{name}, least"] = min(speedups)
        row[f"{name}, most"] = max(speedups)
    return row


def _speedup_table(title: str, cases: Mapping[str, _Timer], setting: Setting) -> Table:
    rows = []
    for name, timer in cases.items():
        rows += _measure_speedups(name, timer, setting.rank_counts, setting)
    plots = (
        Plot("ranks", "absolute speedup", line="method", panel="case", log="y"),
        Plot("ranks", "relative speedup", line="method", panel="case"),
    )
    return Table(title, rows, (_SPEEDUP_NOTE,), plots)


@dataclasses.dataclass(frozen=True)
class _ProjectionTimer:
    """The `_Timer` of a projection of ``scale * draw(distribution) + shift``."""

    distribution: str
    n: int
    make_set: Callable[..., ConvexSet] = Simplex
    weighted: bool = False
    scale: float = 1.0
    shift: float = 0.0

    def __call__(self, team: Team) -> dict[str, float]:
        d, onto = self.draw_block(team)
        function = project if isinstance(onto, ParityPolytope) else project_sparse
        tau = threshold(d, onto, comm=team)
        times = {}
        for method in _SERIAL_VERSIONS:
            call = functools.partial(function, d, onto, method=method, comm=team)
            times[method], v = time_call(call, repeats=2, team=team)
            check_result(d, onto, v, tau, team)
        return times

    def draw_block(self, team: Team) -> tuple[NDArray, ConvexSet]:
        """This rank's part of d, and the set with its part of the weights."""
        part = share(self.n, team.rank, team.size)
        d = draw(self.distribution, self.n, part=part)
        d *= self.scale
        d += self.shift
        if not self.weighted:
            return d, self.make_set()
        weights = 1 - draw("uniform", self.n, seed=1, part=part)  # never 0
        return d, self.make_set(weights=weights)


# E1 to E5, and E11: one projection


def _choose_odd_size(setting: Setting) -> int:
    n = setting.choose_size()
    return n if n % 2 else n - 1


def distributions(setting: Setting) -> Table:
    """speedup on three distributions"""
    n = setting.choose_size()
    cases = {
        "U[0, 1]": _ProjectionTimer("uniform", n),
        "N(0, 1)": _ProjectionTimer("normal", n),
        "N(0, 1e-3)": _ProjectionTimer("narrow-normal", n),
    }
    return _speedup_table(f"E1: distributions, n = {n:,}", cases, setting)


def sizes(setting: Setting) -> Table:
    """speedup at n / 100, n / 10 and n (the paper: -n 1e9)"""
    n = setting.choose_size()
    cases = {f"n = {size:.0e}": _ProjectionTimer("normal", max(size, 1)) for size in (n // 100, n // 10, n)}
    return _speedup_table("E2: sizes, N(0, 1)", cases, setting)


def ball(setting: Setting) -> Table:
    """speedup on the l1 ball"""
    n = setting.choose_size()
    cases = {"l1 ball": _ProjectionTimer("normal", n, L1Ball)}
    return _speedup_table(f"E3: the l1 ball, N(0, 1), n = {n:,}", cases, setting)


def parity(setting: Setting) -> Table:
    """speedup on the parity polytope, and on its simplex step"""
    n = _choose_odd_size(setting)  # so that clipping is not enough
    centered = functools.partial(ParityPolytope, centered=True)
    cases = {
        "whole projection": _ProjectionTimer("uniform", n, centered, shift=1),
        "simplex step": _ProjectionTimer("uniform", n, scale=-1, shift=-1),
    }
    return _speedup_table(f"E4: the parity polytope, U[1, 2], n = {n:,}", cases, setting)


def weighted(setting: Setting) -> Table:
    """speedup with weights"""
    n = _choose_odd_size(setting)
    cases = {
        "weighted simplex": _ProjectionTimer("normal", n, Simplex, weighted=True),
        "weighted l1 ball": _ProjectionTimer("normal", n, L1Ball, weighted=True),
    }
    return _speedup_table(f"E5: weights from U[0, 1], N(0, 1), n = {n:,}", cases, setting)


def radii(setting: Setting) -> Table:
    """speedup at radii from 1 to 1e6, on 40 ranks or all there are"""
    n = setting.choose_size()
    ranks = min(40, max(setting.rank_counts))
    rows = []
    for name, scale in (("N(0, 1)", 1), ("N(0, 100)", 10)):
        for power in range(7):
            radius = 10.0**power
            timer = _ProjectionTimer("normal", n, functools.partial(Simplex, radius), scale=scale)
            for row in _measure_speedups(name, timer, (ranks,), setting):
                rows.append({"radius": radius, **row})
    plots = (
        Plot("radius", "absolute speedup", line="method", panel="case", log="xy"),
        Plot("radius", "relative speedup", line="method", panel="case", log="x"),
    )
    return Table(f"E11: radii, n = {n:,}, ranks = {ranks}", rows, (_SPEEDUP_NOTE,), plots)


# E6: the projections within a Lasso


def minibatch_projections(setting: Setting) -> Table:
    """speedup of the Lasso's first 10 projections, on each --data or on generated data of kdd's widths"""
    cases = {}
    for path in setting.data:
        cases[os.path.basename(path)] = functools.partial(_time_on_file, path)
    if not setting.data:
        for name, kdd_width in _KDD_WIDTHS.items():
            width = _scale_width(kdd_width, setting.size)
            label = f"generated, {width:,} features"
            if width == kdd_width:
                label += f" as {name}"
            cases[label] = functools.partial(_time_on_generated_data, width)
    return _speedup_table("E6: the projections of the Lasso's first 10 minibatch steps", cases, setting)


def _scale_width(width: int, size: int | None) -> int:
    """Shrink all widths alike, so that the widest is at most the user's size."""
    widest = max(_KDD_WIDTHS.values())
    if size is not None and size < widest:
        width = width * size // widest
    return max(width, 2 * ENTRIES_A_ROW)


def _time_on_file(path: str, team: Team) -> dict[str, float]:
    columns, labels = _read_columns(path, team)
    return _time_minibatch(columns, labels, team)


def _time_on_generated_data(width: int, team: Team) -> dict[str, float]:
    columns, labels = _generate_columns(width, team)
    return _time_minibatch(columns, labels, team)


def _read_columns(path: str, team: Team) -> tuple[Sparse, NDArray]:
    """This rank's columns of a LIBSVM file, and the labels. Collective."""
    table = read_table(path, first_index=None, team=team)
    return spread(table, team), table.labels


def _generate_columns(width: int, team: Team) -> tuple[Sparse, NDArray]:
    """This rank's columns of data like kdd's, and the labels."""
    rows, features, values = draw_entries(_KDD_HEIGHT, width)
    start, stop = share(width, team.rank, team.size)
    local = (features >= start) & (features < stop)
    columns = Sparse.from_entries(
        rows[local], features[local] - start, values[local], _KDD_HEIGHT, stop - start
    )
    labels = np.random.default_rng(1).integers(0, 2, _KDD_HEIGHT).astype(np.float64)
    return columns, labels


def _time_minibatch(columns: Sparse, labels: NDArray, team: Team) -> dict[str, float]:
    """Each method's total time, as it projects each of the same ten iterates. Collective."""
    problem = set_up_problem(Samples(columns, labels), team)
    unit_ball = L1Ball()
    totals = dict.fromkeys(_SERIAL_VERSIONS, 0.0)

    def project_in_place(x: NDArray) -> None:
        for method in totals:
            if totals[method] == 0:  # the first call compiles
                team.check()
                project_sparse(x, unit_ball, method=method, comm=team)
            team.check()  # the ranks start together
            start = time.perf_counter()
            v = project_sparse(x, unit_ball, method=method, comm=team)
            totals[method] += team.combine(time.perf_counter() - start, max)
            check_result(x, unit_ball, v, v.tau, team)
        x[:] = v.to_dense()

    minibatch(problem, project_in_place, _MINIBATCH_STEPS, Settings.batch_size, Settings.step_size, seed=0)
    return totals


# E7 to E10: the theory, all on U[0, 1] at radius 1


def _compare_with_law(
    title: str, count: Callable[[NDArray], int], law: str, formula: Callable[[int], float], setting: Setting
) -> Table:
    """The mean count on vectors of ten sizes, beside a formula of the size, which `law` writes out."""
    rows = []
    worst = 0.0
    for tenths in range(1, 11):
        setting.show_progress(title, tenths - 1, 10)
        n = max(setting.choose_size(10**7) * tenths // 10, 1)
        counts = [count(draw("uniform", n, seed=10 * tenths + trial)) for trial in range(10)]
        mean = float(np.mean(counts))
        rows.append({"n": n, "series": "measured", "entries": mean})
        rows.append({"n": n, "series": law, "entries": formula(n)})
        worst = max(worst, abs(mean / formula(n) - 1))
    note = f"Means of 10 trials; the furthest is {worst:.1%} from {law}."
    return Table(title, rows, (note,), (Plot("n", "entries", line="series"),))


def active_count(setting: Setting) -> Table:
    """the number of active entries, beside sqrt(2n)"""

    def count_active(d: NDArray) -> int:
        return project_sparse(d).values.size

    return _compare_with_law(
        "E7: active entries", count_active, "sqrt(2n)", lambda n: (2 * n) ** 0.5, setting
    )


def filter_output(setting: Setting) -> Table:
    """the number that Filter keeps, beside (2.2n)^(2/3)"""

    def count_kept(d: NDArray) -> int:
        return classic.condat_filtered(Values(d), 1.0).ratios.size

    title = "E8: entries kept by Filter"
    return _compare_with_law(title, count_kept, "(2.2n)^(2/3)", lambda n: (2.2 * n) ** (2 / 3), setting)


def michelot_passes(setting: Setting) -> Table:
    """the candidates left after each pass of Michelot's method, beside n / 2^j"""
    n = setting.choose_size(10**6)
    trials = 100
    passes = 14
    candidates = np.zeros((trials, passes))
    for trial in range(trials):
        setting.show_progress("E9", trial, trials)
        d = draw("uniform", n, seed=trial)
        remaining = n
        for j in range(passes):
            _, remaining = classic_kernels.michelot_pass(d, None, remaining, 1.0)
            candidates[trial, j] = remaining
    rows = []
    for j, mean in enumerate(candidates.mean(axis=0).tolist(), start=1):
        rows.append({"pass": j, "series": "measured", "candidates": mean})
        rows.append({"pass": j, "series": "n / 2^j", "candidates": n / 2**j})
    note = f"Means of {trials} trials. Halving ends at the active set, of about sqrt(2n) entries."
    plot = Plot("pass", "candidates", line="series", log="y")
    return Table(f"E9: Michelot's passes, n = {n:,}", rows, (note,), (plot,))


def one_core(setting: Setting) -> Table:
    """each parallel scheme beside its serial method, on one core"""
    d = draw("uniform", setting.choose_size())
    methods = ("sort-scan", "sort-partial-scan", "michelot", "condat")
    rows = []
    for done, method in enumerate(methods):
        setting.show_progress("E10", done, len(methods))
        calls = [
            functools.partial(NAMED[method].estimate, Values(d), 1.0, Team()),
            functools.partial(_estimate_by_blocks, method, d),
        ]
        (serial, parallel), taus = time_in_turns(calls, setting.slow_repeats)
        require_right(np.allclose(taus, threshold(d), rtol=0, atol=1e-9), method)
        rows.append(
            {
                "method": method,
                "serial seconds": serial,
                "parallel seconds": parallel,
                "ratio": parallel / serial,
            }
        )
    note = f"The parallel scheme takes {_BLOCKS} blocks in turn. Neither side has the finish."
    return Table(f"E10: everything on one core, n = {d.size:,}", rows, (note,))


def _estimate_by_blocks(method: str, d: NDArray) -> float:
    """A parallel scheme's whole work, done by one core. Returns its tau."""
    radius = 1.0
    blocks = [Values(block) for block in np.array_split(d, _BLOCKS)]
    if method == "michelot":
        survivors = [classic.pivot_survivors(classic.michelot, block, radius).ratios for block in blocks]
        return classic.michelot(Values(np.concatenate(survivors)), radius)
    if method == "condat":
        survivors = [classic.condat_survivors(block, radius).ratios for block in blocks]
        return classic.condat_finish(Values(np.concatenate(survivors)), radius)
    # NumPy's stable sort finds the sorted runs, and only merges them.
    descending = -np.sort(np.concatenate([np.sort(-block.ratios) for block in blocks]), kind="stable")
    if method == "sort-scan":
        _, tau = sorting_kernels.full_scan(descending, None, 0.0, 0.0, radius)
    else:
        tree = np.empty(descending.size)
        _, tau = sorting_kernels.partial_scan(descending, None, 0.0, 0.0, radius, tree)
    return tau
