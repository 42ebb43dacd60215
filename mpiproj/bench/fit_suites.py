"""The fits against their peers: the suites lasso (spgl1, scikit-learn's reader) and fits (SPAMS, skglm, two ranks)."""

import contextlib
import functools
import importlib
import os
import tempfile
import time
import tracemalloc
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mpiproj.bench.measure import (
    Setting,
    has_launcher,
    require_right,
    rerun_on_two_ranks,
    time_call,
    time_in_turns,
)
from mpiproj.bench.peers import PeerError, blaming
from mpiproj.bench.tables import Row, Table
from mpiproj.bench.unmixing import time_least_squares
from mpiproj.errors import require
from mpiproj.lasso import LassoResult, fit, read_libsvm
from mpiproj.mixtures.least_squares import least_squares
from mpiproj.parallel.team import Team
from mpiproj.sets.l1_ball import L1Ball

ENTRIES_A_ROW = 50
"""Of each generated sparse matrix."""

_MOST_TRUE_FEATURES = 1000
_MOST_ROWS_READ = 78_000
_MOST_SPGL1_STEPS = 8192
_PENALISED_PEERS = {"skglm": "skglm", "scikit-learn": "sklearn.linear_model"}

_NORM_SHARES = (0.1, 0.5, 0.9)
"""Radii, as shares of the true coefficients' norm."""


class _LassoProblem(NamedTuple):
    """The arguments of `fit`. A may be one of SciPy's sparse matrices."""

    A: Any
    y: NDArray
    radius: float

    def solve(self) -> LassoResult:
        return fit(self.A, self.y, self.radius)

    def objective(self, x: NDArray) -> float:
        return float(np.square(self.A @ x - self.y).sum())


def lasso(setting: Setting) -> Table:
    """fits against spgl1, on n generated features and each --data; reading and folds against scikit-learn"""
    width = max(setting.choose_size(10**6), 1000)
    rows = []
    failures: list[str] = []
    for path in setting.data:
        A, y = read_libsvm(path)
        problem = _LassoProblem(A, y, radius=2.0)
        rows.append(_time_fit(os.path.basename(path), problem, setting.repeats, failures))

    setting.show_progress("lasso", 1, 4)
    large = _generate_problem(width)
    small = _generate_problem(width // 10)
    rows.append(_time_fit(f"{width:,} generated features", large, repeats=1, failures=failures))

    rows.append(_time_loose_ball(min(width // 10, 2000), setting.repeats))
    rows.append(_time_cross_validation(min(width // 10, 20_000), setting.repeats))

    setting.show_progress("lasso", 2, 4)
    rows.append(_time_reader(large.A, large.y, setting.scratch))
    note = _describe_growth(small, large, setting.slow_repeats)
    return Table("The Lasso: our time over the peer's", rows, (note, *dict.fromkeys(failures)))


def draw_entries(height: int, width: int) -> tuple[NDArray, NDArray, NDArray]:
    """Rows, features and values. As in text data, low features are much commoner than high ones."""
    random = np.random.default_rng(0)
    skewed = random.random((height, ENTRIES_A_ROW)) ** 3
    features = np.sort((skewed * (width - ENTRIES_A_ROW)).astype(np.int32))
    features += np.arange(ENTRIES_A_ROW, dtype=np.int32)  # so that no row has a feature twice
    rows = np.arange(height, dtype=np.int32).repeat(ENTRIES_A_ROW)
    return rows, features.ravel(), random.random(features.size)


def _draw_labels(A: Any, features: NDArray, count: int, random: np.random.Generator) -> tuple[NDArray, float]:
    """A noisy y from true coefficients at `count` draws of `features`, and the l1 norm of those."""
    height, width = A.shape
    coefficients = random.standard_normal(count)
    support = random.choice(features, count)
    x = np.zeros(width)
    x[support] = coefficients
    y = A @ x + 0.1 * random.standard_normal(height)
    return y, float(np.abs(x).sum())


def _generate_problem(width: int) -> _LassoProblem:
    """One true coefficient in a thousand is not 0, and the radius is half their norm."""
    height = max(width // 10, 10)
    rows, features, values = draw_entries(height, width)
    sparse = require("scipy.sparse", "this benchmark")
    A = sparse.csr_array((values, (rows, features)), shape=(height, width))
    y, norm = _draw_labels(A, features, width // 1000 + 1, np.random.default_rng(1))
    return _LassoProblem(A, y, radius=0.5 * norm)


def _against(peer: str, seconds: float, peer_seconds: float, target: float) -> Row:
    return {"seconds": seconds, "peer": peer, "ratio": seconds / peer_seconds, "target": target}


def _time_fit(name: str, problem: _LassoProblem, repeats: int, failures: list[str]) -> Row:
    """Our fit is checked and timed even if spgl1 is missing or fails, which goes into `failures`."""
    seconds, model = time_call(problem.solve, repeats=1)
    objective = problem.objective(model.x)
    require_right(model.converged and np.isclose(objective, model.objective), "fit")
    require_right(L1Ball(problem.radius).contains(model.x), "fit")
    row = {"work": f"fit {name}, radius {problem.radius:.3g}", "seconds": seconds}
    try:
        row |= _time_against_spgl1(problem, objective, patience=max(20 * seconds, 1), repeats=repeats)
    except PeerError as error:
        failures.append(str(error))
    return row


def _time_against_spgl1(problem: _LassoProblem, objective: float, patience: float, repeats: int) -> Row:
    """spgl1 is stopped at its first step within 1e-6 of our objective, which it could not know by itself.

    If it is still short after `patience` seconds, it is timed up to there, and the ratio is a bound.
    """
    with blaming("spgl1"):
        spgl1 = importlib.import_module("spgl1").spgl1

    def run_spgl1(steps: int) -> NDArray:
        """Returns the objective at each step, with 0 for a step that was not taken."""
        with blaming("spgl1"), contextlib.redirect_stdout(None):
            *_, info = spgl1(problem.A, problem.y, tau=problem.radius, opt_tol=1e-14, iter_lim=steps)
            return info["rnorm2"] ** 2

    steps, reached = _count_steps(run_spgl1, objective, patience)
    (seconds, peer_seconds), _ = time_in_turns([problem.solve, lambda: run_spgl1(steps)], repeats)
    peer = f"spgl1, {steps} steps"
    if not reached:
        peer += ", still short"
    return _against(peer, seconds, peer_seconds, target=0.5)


def _count_steps(run: Callable[[int], NDArray], objective: float, patience: float) -> tuple[int, bool]:
    """Double a peer's steps until it comes near our objective. Returns the steps, and whether it did."""
    steps = 32
    while True:
        start = time.perf_counter()
        history = run(steps)
        seconds = time.perf_counter() - start
        taken = history > 0
        require_right(history[taken].min() >= objective * (1 - 2e-6), "fit")  # or ours is not the optimum
        near = np.flatnonzero(taken & (history <= objective * (1 + 1e-6)))
        if near.size:
            return max(int(near[0]), 1), True
        if seconds >= patience or steps >= _MOST_SPGL1_STEPS:
            return steps, False
        steps *= 2


def _time_loose_ball(width: int, repeats: int) -> Row:
    """A wide fit whose ball does not bind, against the solver for dense matrices."""
    random = np.random.default_rng(0)
    problem = _LassoProblem(random.standard_normal((50, width)), random.standard_normal(50), radius=100.0)
    calls = [lambda: problem.solve().x, lambda: least_squares(problem.A, problem.y, L1Ball(problem.radius))]
    (seconds, peer_seconds), (x, _) = time_in_turns(calls, repeats)
    require_right(problem.objective(x) < 1e-10, "fit")
    work = f"fit 50 x {width:,}, radius 100"
    return {"work": work} | _against("least_squares", seconds, peer_seconds, target=50)


def _time_cross_validation(height: int, repeats: int) -> Row:
    """Five folds and 20 radii of a tall table, against scikit-learn's 20 penalties."""
    linear_model = require("sklearn.linear_model", "this benchmark", "scikit-learn")
    ours = importlib.import_module("mpiproj.lasso").ConstrainedLassoCV()
    theirs = linear_model.LassoCV()
    theirs.set_params(**{"n_alphas" if theirs.alphas is None else "alphas": 20})  # version 1.7 has renamed it
    random = np.random.default_rng(0)
    X = random.standard_normal((height, 100))
    y = X[:, :10].sum(axis=1) + 0.5 * random.standard_normal(height)
    (seconds, peer_seconds), _ = time_in_turns([lambda: ours.fit(X, y), lambda: theirs.fit(X, y)], repeats)
    error, peer_error = (model.mse_path_.mean(axis=1).min() for model in (ours, theirs))
    require_right(error < 1.25 * peer_error, "ConstrainedLassoCV")
    work = f"cross-validate {height:,} x 100"
    return {"work": work} | _against("LassoCV", seconds, peer_seconds, target=1.5)


def _time_reader(A: Any, y: NDArray, scratch: str | None) -> Row:
    """`read_libsvm` against scikit-learn's reader. This narrows A's indices in place, as its writer needs."""
    datasets = require("sklearn.datasets", "this benchmark", "scikit-learn")
    A.indices = A.indices.astype(np.int32)
    A.indptr = A.indptr.astype(np.int32)
    with tempfile.TemporaryDirectory(dir=scratch) as folder:
        path = os.path.join(folder, "rows.txt")
        height = min(y.size, _MOST_ROWS_READ)
        datasets.dump_svmlight_file(A[:height], y[:height], path)
        calls = [lambda: read_libsvm(path), lambda: datasets.load_svmlight_file(path)]
        (seconds, peer_seconds), ((our_A, our_y), (peer_A, peer_y)) = time_in_turns(calls, repeats=1)
        require_right((our_A != peer_A).nnz == 0 and np.array_equal(our_y, peer_y), "read_libsvm")
        work = f"read {os.path.getsize(path) / 1e6:.0f} MB"
    return {"work": work} | _against("scikit-learn", seconds, peer_seconds, target=1)


def _describe_growth(small: _LassoProblem, large: _LassoProblem, repeats: int) -> str:
    large_seconds, large_peak = _measure_time_and_memory(large, repeats)
    small_seconds, small_peak = _measure_time_and_memory(small, repeats)
    return (
        f"From {small.A.nnz:,} to {large.A.nnz:,} non-zeros a fit's time grows "
        f"{large_seconds / small_seconds:.1f} times, "
        f"and its peak memory {large_peak / small_peak:.1f} times, to {large_peak / 1e6:.0f} MB."
    )


def _measure_time_and_memory(problem: _LassoProblem, repeats: int) -> tuple[float, int]:
    seconds, model = time_call(problem.solve, repeats)
    require_right(model.converged, "fit")
    tracemalloc.start()  # for a fit of its own, as tracing slows it
    try:
        problem.solve()
        _, peak_bytes = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    return seconds, peak_bytes


def fits(setting: Setting) -> Table:
    """least squares against SPAMS, on a --data scene or a generated one; the Lasso on n text-like features"""
    width = max(setting.choose_size(200_000), 1000)
    alone = setting.team.size == 1
    rows = []
    failures: list[str] = []
    if alone:
        rows += time_least_squares(setting, width // 20, failures)
    with setting.team.first(2) as team:
        if team is not None:
            rows += _time_text_fits(width, setting, team, len(rows), failures)
    if alone and has_launcher():
        rows += rerun_on_two_ranks("fits", width, setting.repeats)
    return Table("Fits: our time over another's, one thread", rows, tuple(dict.fromkeys(failures)))


def generate_text(height: int, width: int) -> tuple[Any, NDArray, float]:
    """A, y and the true coefficients' norm. Features have Zipf's frequencies, the commonest first."""
    random = np.random.default_rng(0)
    cumulative = np.cumsum(1 / np.arange(1, width + 1))
    quantiles = random.random(height * ENTRIES_A_ROW)
    words = np.searchsorted(cumulative / cumulative[-1], quantiles).astype(np.int32)
    rows = np.arange(height, dtype=np.int32).repeat(ENTRIES_A_ROW)
    values = random.random(words.size)
    sparse = require("scipy.sparse", "this benchmark")
    A = sparse.csc_matrix((values, (rows, words)), shape=(height, width))
    y, norm = _draw_labels(A, words, min(_MOST_TRUE_FEATURES, height // 20 + 1), random)
    return A, y, norm


def _time_text_fits(
    width: int, setting: Setting, team: Team, rows_before: int, failures: list[str]
) -> list[Row]:
    """A wide and a square problem at each radius: on two ranks against one, or else against the peers."""
    rows: list[Row] = []
    for height, target_on_two in ((width // 10, 1.0), (width, 0.7)):
        A, y, norm = generate_text(height, width)
        for norm_share in _NORM_SHARES:
            setting.show_progress("fits", rows_before + len(rows), rows_before + 2 * len(_NORM_SHARES))
            problem = _LassoProblem(A, y, radius=norm_share * norm)
            if team.size > 1:
                rows.append(_time_on_two_ranks(problem, target_on_two, setting.repeats, team))
            else:
                rows.append(_time_against_penalised(problem, setting.slow_repeats, failures))
    return rows


def _time_against_penalised(problem: _LassoProblem, repeats: int, failures: list[str]) -> Row:
    model = problem.solve()
    require_right(model.converged and np.isclose(problem.objective(model.x), model.objective), "fit")
    peers = {}
    for name, module in _PENALISED_PEERS.items():
        try:
            peers[name] = _tune_penalised(module, problem, model)
        except PeerError as error:
            failures.append(str(error))
    with warnings.catch_warnings(action="ignore"):
        (seconds, *peer_times), _ = time_in_turns([problem.solve, *peers.values()], repeats)
    row: Row = {"work": f"Lasso, {problem.A.nnz:,} entries, {model.nonzeros:,} kept", "seconds": seconds}
    for name, peer_seconds in zip(peers, peer_times, strict=True):
        row[f"over {name}"] = seconds / peer_seconds
    row["target"] = 1
    return row


def _tune_penalised(module: str, problem: _LassoProblem, model: LassoResult) -> Callable[[], Any]:
    """A peer's fit at the penalty that matches our radius, with the loosest tolerance that comes within 1e-6 of us."""
    A, y, _ = problem
    penalty = model.coefficients.tau

    def penalised_objective(x: NDArray) -> float:
        return float(problem.objective(x) + 2 * penalty * np.abs(x).sum())

    good_enough = penalised_objective(model.x) + 1e-6 * model.objective
    alpha = penalty / y.size  # the peers divide the squares by twice the number of rows
    with blaming(module), warnings.catch_warnings(action="ignore"):
        for tol in 10.0 ** -np.arange(1, 12):
            peer = importlib.import_module(module).Lasso(alpha, fit_intercept=False, tol=tol)
            if penalised_objective(peer.fit(A, y).coef_) <= good_enough:
                break
    return functools.partial(peer.fit, A, y)


def _time_on_two_ranks(problem: _LassoProblem, target: float, repeats: int, team: Team) -> Row:
    """A fit on two ranks, which have half of the entries each, against rank 0 alone. Collective."""
    A, y, radius = problem
    middle = int(np.searchsorted(A.indptr, A.nnz // 2))
    block = A[:, :middle] if team.rank == 0 else A[:, middle:]

    def fit_on_one() -> LassoResult | None:
        return problem.solve() if team.rank == 0 else None

    def fit_on_two() -> LassoResult:
        return fit(block, y, radius, comm=team)

    (seconds_on_one, seconds), (model_on_one, model) = time_in_turns([fit_on_one, fit_on_two], repeats, team)
    require_right(model.converged, "fit on ranks")
    if team.rank == 0:
        require_right(np.isclose(model_on_one.objective, model.objective, rtol=2e-6), "fit on ranks")
    return {
        "work": f"Lasso on 2 ranks, {A.nnz:,} entries, {model.nonzeros:,} kept",
        "seconds": seconds,
        "over": "one process",
        "ratio": seconds / seconds_on_one,
        "target": target,
    }
