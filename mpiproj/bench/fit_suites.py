"""Least squares against SPAMS; the Lasso on text-like data against skglm and scikit-learn, and on two ranks."""

import contextlib
import functools
import importlib
import os
import tempfile
import time
import tracemalloc
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mpiproj.arrays.blocks import share
from mpiproj.bench.experiments import NOTE, PLOTS, speedups
from mpiproj.bench.measure import Setting, Table, check, in_turns, require_right
from mpiproj.bench.peers import PeerError, blaming
from mpiproj.bench.processes import on_two_ranks, two_ranks
from mpiproj.errors import require
from mpiproj.lasso import fit, read_libsvm
from mpiproj.lasso.functions import LassoResult, Settings
from mpiproj.lasso.libsvm import read_table
from mpiproj.lasso.matrix import Sparse, spread
from mpiproj.lasso.minibatch import minibatch
from mpiproj.lasso.objective import set_up_problem
from mpiproj.mixtures.least_squares import least_squares
from mpiproj.parallel.team import Team
from mpiproj.projection import project_sparse
from mpiproj.sets.l1_ball import L1Ball
from mpiproj.storage.source import open_vector
from mpiproj.storage.stored import Address

_WORDS_A_ROW, _TRUE_FEATURES = 50, 1000
_SHARES = (0.1, 0.5, 0.9)
"""Radii, as shares of the true coefficients' norm."""


def _scene(path: str | None, pixels: int) -> tuple[NDArray, NDArray]:
    """A file's datasets reflectance and endmembers, with the bands last and first; or a scene like them."""
    if path is None:
        random = np.random.default_rng(0)
        spectra = np.abs(random.standard_normal((198, 4)).cumsum(axis=0)) / 20
        return random.dirichlet([0.3] * 4, pixels) @ spectra.T + 0.02 * random.standard_normal(
            (pixels, 198)
        ), spectra
    with contextlib.ExitStack() as stack:
        columns = [open_vector(Address(path, name), stack).column for name in ("reflectance", "endmembers")]
        y, spectra = (np.array(each.load(), np.float64) for each in columns)
    return y.reshape(-1, len(spectra)), spectra


def _unmixing(
    name: str, A: NDArray, y: NDArray, target: float, repeats: int, notes: list[str]
) -> dict[str, Any]:
    ours, arrays = (
        functools.partial(least_squares, A, y, axis=1),
        (np.asfortranarray(y.T), np.asfortranarray(A)),
    )
    try:
        with blaming("spams"):
            theirs = functools.partial(importlib.import_module("spams").decompSimplex, *arrays, numThreads=1)
            objective = np.square(A @ theirs().toarray() - y.T).sum()
    except PeerError as error:
        notes.append(str(error))
        return {"work": name, "seconds": in_turns([ours], repeats)[0][0]}
    times, (x, _) = in_turns([ours, theirs], repeats)
    require_right(np.square(x @ A.T - y).sum() <= objective * (1 + 1e-10), "least_squares")
    return {
        "work": name,
        "seconds": times[0],
        "over": "SPAMS",
        "ratio": times[0] / times[1],
        "target": target,
    }


def _text(height: int, width: int) -> tuple[Any, NDArray, float]:
    """A, y and the true coefficients' norm. Features have Zipf's frequencies, the commonest first."""
    random, frequencies = np.random.default_rng(0), np.cumsum(1 / np.arange(1, width + 1))
    words = np.searchsorted(frequencies / frequencies[-1], random.random(height * _WORDS_A_ROW)).astype(
        np.int32
    )
    rows, x = np.arange(height, dtype=np.int32).repeat(_WORDS_A_ROW), np.zeros(width)
    A = require("scipy.sparse", "this benchmark").csc_matrix(
        (random.random(words.size), (rows, words)), (height, width)
    )
    count = min(_TRUE_FEATURES, height // 20 + 1)
    x[random.choice(words, count)] = random.standard_normal(count)
    return A, A @ x + 0.1 * random.standard_normal(height), float(np.abs(x).sum())


def _penalised(module: str, A: Any, y: NDArray, model: LassoResult) -> Callable[[], Any]:
    """A peer's fit at the penalty that matches our radius, with the loosest tolerance that comes within 1e-6 of us."""
    penalty = model.coefficients.tau

    def objective(x: NDArray) -> float:
        return float(np.square(A @ x - y).sum() + 2 * penalty * np.abs(x).sum())

    with blaming(module), warnings.catch_warnings(action="ignore"):
        for tol in 10.0 ** -np.arange(1, 12):
            peer = importlib.import_module(module).Lasso(penalty / y.size, fit_intercept=False, tol=tol)
            if objective(peer.fit(A, y).coef_) <= objective(model.x) + 1e-6 * model.objective:
                break
    return functools.partial(peer.fit, A, y)


def _lasso(A: Any, y: NDArray, radius: float, repeats: int, notes: list[str]) -> dict[str, Any]:
    model, peers = fit(A, y, radius), {}
    require_right(model.converged and np.isclose(np.square(A @ model.x - y).sum(), model.objective), "fit")
    for name, module in (("skglm", "skglm"), ("scikit-learn", "sklearn.linear_model")):
        try:
            peers[name] = _penalised(module, A, y, model)
        except PeerError as error:
            notes.append(str(error))
    with warnings.catch_warnings(action="ignore"):
        times, _ = in_turns([lambda: fit(A, y, radius), *peers.values()], repeats)
    ratios = {f"over {name}": times[0] / seconds for name, seconds in zip(peers, times[1:], strict=True)}
    return {
        "work": f"Lasso, {A.nnz:,} entries, {model.nonzeros:,} kept",
        "seconds": times[0],
        **ratios,
        "target": 1,
    }


def _on_two(A: Any, y: NDArray, radius: float, target: float, repeats: int, team: Team) -> dict[str, Any]:
    middle = int(np.searchsorted(A.indptr, A.nnz // 2))
    mine = A[:, middle:] if team.rank else A[:, :middle]
    times, (one, two) = in_turns(
        [lambda: team.rank or fit(A, y, radius), lambda: fit(mine, y, radius, comm=team)], repeats, team
    )
    require_right(
        two.converged and (team.rank or np.isclose(one.objective, two.objective, rtol=2e-6)), "fit on ranks"
    )
    work = f"Lasso on 2 ranks, {A.nnz:,} entries, {two.nonzeros:,} kept"
    return {
        "work": work,
        "seconds": times[1],
        "over": "one process",
        "ratio": times[1] / times[0],
        "target": target,
    }


def fits(setting: Setting) -> Table:
    """least squares against SPAMS, on a --data scene or a generated one; the Lasso on n text-like features"""
    width, repeats, rows, notes = (
        max(setting.n(200_000), 1000),
        setting.repeats,
        list[dict[str, Any]](),
        list[str](),
    )
    if setting.team.size == 1:
        y, spectra = _scene(next(iter(setting.data), None), width // 20)
        pixels = y[np.random.default_rng(0).choice(len(y), 30, replace=False)].T
        for name, A, target in ((f"{spectra.shape[1]} endmembers", spectra, 0.5), ("30 pixels", pixels, 0.8)):
            rows.append(_unmixing(f"unmix {len(y):,} pixels on {name}", A, y, target, repeats, notes))
    with setting.team.first(2) as team:
        for height, target in ((width // 10, 1.0), (width, 0.7)) if team else ():
            A, y, norm = _text(height, width)
            for radius in np.multiply(_SHARES, norm).tolist():
                setting.tell("fits", len(rows), 2 + 2 * len(_SHARES))
                if setting.team.size > 1:
                    rows.append(_on_two(A, y, radius, target, repeats, team))  # type: ignore[arg-type]
                else:
                    rows.append(_lasso(A, y, radius, max(repeats // 2, 1), notes))
    if setting.team.size == 1 and two_ranks():
        rows += on_two_ranks("fits", setting, width)
    return Table("Fits: our time over another's, one thread", rows, tuple(dict.fromkeys(notes)))


_KDD = {"kdd2010": 20_216_830, "kdd2012": 54_686_452}
_PER_ROW = 50


def _entries(height: int, width: int) -> tuple[NDArray, NDArray, NDArray]:
    """Rows, features and values. As in text data, low features are much commoner than high ones."""
    random = np.random.default_rng(0)
    features = np.sort((random.random((height, _PER_ROW)) ** 3 * (width - _PER_ROW)).astype(np.int32))
    features += np.arange(_PER_ROW, dtype=np.int32)
    return np.arange(height, dtype=np.int32).repeat(_PER_ROW), features.ravel(), random.random(features.size)


def _generated(width: int) -> tuple[Any, NDArray, float]:
    """A, y and a radius, for a true x of which one entry in a thousand is not 0."""
    height, random = max(width // 10, 10), np.random.default_rng(1)
    rows, features, values = _entries(height, width)
    matrix = require("scipy.sparse", "this benchmark").csr_array(
        (values, (rows, features)), shape=(height, width)
    )
    x = np.zeros(width)
    x[random.choice(features, width // 1000 + 1)] = random.standard_normal(width // 1000 + 1)
    return matrix, matrix @ x + 0.1 * random.standard_normal(height), 0.5 * float(np.abs(x).sum())


def _fit_row(
    name: str, matrix: Any, y: NDArray, radius: float, repeats: int, notes: list[str]
) -> dict[str, Any]:
    """Our fit is checked and timed even if spgl1 is missing or fails, which goes into the notes."""
    [ours], [model] = in_turns([lambda: fit(matrix, y, radius)], 1)
    objective = float(np.square(matrix @ model.x - y).sum())
    require_right(model.converged and np.isclose(objective, model.objective), "fit")
    require_right(L1Ball(radius).contains(model.x), "fit")
    row = {"work": f"fit {name}, radius {radius:.3g}", "seconds": ours}
    try:
        row |= _against_spgl1(matrix, y, radius, ours, objective, repeats)
    except PeerError as error:
        notes.append(str(error))
    return row


def _against_spgl1(
    matrix: Any, y: NDArray, radius: float, ours: float, objective: float, repeats: int
) -> dict[str, Any]:
    """spgl1 is stopped at its first step within 1e-6 of our objective, which it could not know by itself.

    If it is still short after twenty times our time, it is timed up to there, and the ratio is a bound.
    """
    with blaming("spgl1"):
        spgl1 = importlib.import_module("spgl1").spgl1

    def theirs(steps: int) -> NDArray:
        with blaming("spgl1"), contextlib.redirect_stdout(None):
            return spgl1(matrix, y, tau=radius, opt_tol=1e-14, iter_lim=steps)[3]["rnorm2"] ** 2

    steps, seconds, reached = 16, 0.0, np.empty(0, np.intp)
    while not reached.size and seconds < max(20 * ours, 1) and steps < 8192:
        steps, start = 2 * steps, time.perf_counter()
        history = theirs(steps)
        seconds = time.perf_counter() - start
        require_right(history[history > 0].min() >= objective * (1 - 2e-6), "fit")
        reached = np.flatnonzero((history > 0) & (history <= objective * (1 + 1e-6)))
    steps = max(int(reached[0]), 1) if reached.size else steps
    times, _ = in_turns([lambda: fit(matrix, y, radius), lambda: theirs(steps)], repeats)
    peer = f"spgl1, {steps} steps" + ", still short" * (not reached.size)
    return {"seconds": times[0], "peer": peer, "ratio": times[0] / times[1], "target": 0.5}


def _against_reader(matrix: Any, y: NDArray, setting: Setting) -> dict[str, Any]:
    datasets = require("sklearn.datasets", "this benchmark", "scikit-learn")
    matrix.indices, matrix.indptr = matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)
    with tempfile.TemporaryDirectory(dir=setting.scratch) as folder:
        height = min(y.size, 78_000)
        datasets.dump_svmlight_file(matrix[:height], y[:height], path := os.path.join(folder, "rows.txt"))
        times, (ours, theirs) = in_turns(
            [lambda: read_libsvm(path), lambda: datasets.load_svmlight_file(path)], 1
        )
        require_right((ours[0] != theirs[0]).nnz == 0 and np.array_equal(ours[1], theirs[1]), "read_libsvm")
        work = f"read {os.path.getsize(path) / 1e6:.0f} MB"
    return {
        "work": work,
        "seconds": times[0],
        "peer": "scikit-learn",
        "ratio": times[0] / times[1],
        "target": 1,
    }


def _cost(matrix: Any, y: NDArray, radius: float, repeats: int) -> tuple[float, int]:
    [seconds], [model] = in_turns([lambda: fit(matrix, y, radius)], repeats)
    require_right(model.converged, "fit")
    tracemalloc.start()
    try:
        fit(matrix, y, radius)
        return seconds, tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def lasso(setting: Setting) -> Table:
    """fits against spgl1, on n generated features and on each --data at radius 2; reading against scikit-learn"""
    width, repeats, rows = max(setting.n(10**6), 1000), max(setting.repeats // 2, 1), []
    notes: list[str] = []
    for path in setting.data:
        rows.append(_fit_row(os.path.basename(path), *read_libsvm(path), 2.0, setting.repeats, notes))
    setting.tell("lasso", 1, 4)
    large, small = _generated(width), _generated(width // 10)
    rows.append(_fit_row(f"{width:,} generated features", *large, 1, notes))
    setting.tell("lasso", 2, 4)
    rows.append(_against_reader(*large[:2], setting))
    (seconds, peak), (seconds_before, peak_before) = _cost(*large, repeats), _cost(*small, repeats)
    note = (
        f"From {small[0].nnz:,} to {large[0].nnz:,} non-zeros a fit's time grows {seconds / seconds_before:.1f} times, "
        f"and its peak memory {peak / peak_before:.1f} times, to {peak / 1e6:.0f} MB."
    )
    return Table("The Lasso: our time over the peer's", rows, (note, *dict.fromkeys(notes)))


def _kdd_like(width: int, team: Team) -> tuple[Sparse, NDArray]:
    height, (first, stop) = 20_000, share(width, team.rank, team.size)
    rows, features, values = _entries(height, width)
    mine = (features >= first) & (features < stop)
    labels = np.random.default_rng(1).integers(0, 2, height).astype(np.float64)
    return Sparse.from_entries(rows[mine], features[mine] - first, values[mine], height, stop - first), labels


def _real(path: str, team: Team) -> tuple[Sparse, NDArray]:
    return spread(table := read_table(path, None, team), team), table.labels


def _time_projections(
    data: Callable[[Team], tuple[Sparse, NDArray]], team: Team, methods: list[str]
) -> list[float]:
    """Each method projects each of the same ten iterates."""
    problem, ball, totals = set_up_problem(*data(team), team), L1Ball(), np.zeros(len(methods))

    def shrink(x: NDArray) -> None:
        for k, method in enumerate(methods):
            for _ in range(1 if totals[k] else 2):  # the first call compiles
                team.check()
                start = time.perf_counter()
                v = project_sparse(x, ball, method=method, comm=team)
            totals[k] += team.combine(time.perf_counter() - start, max)
            check(x, ball, v, v.tau, team)
        x[:] = v.to_dense()

    minibatch(problem, shrink, 10, Settings.batch_size, Settings.step_size, 0)
    return totals.tolist()


def minibatch_projections(setting: Setting) -> Table:
    """speedup of the Lasso's first 10 projections, on each --data or on generated data of kdd's widths"""
    cases: dict[str, Any] = {os.path.basename(path): functools.partial(_real, path) for path in setting.data}
    for name, width in _KDD.items() if not cases else ():
        width = max(
            min(width, width * (setting.size or width) // _KDD["kdd2012"]) if setting.size else width,
            2 * _PER_ROW,
        )
        cases[f"generated, {width:,} features" + f" as {name}" * (width == _KDD[name])] = functools.partial(
            _kdd_like, width
        )
    rows = [
        row
        for case, data in cases.items()
        for row in speedups(case, functools.partial(_time_projections, data), setting)
    ]
    return Table("E6: the projections of the Lasso's first 10 minibatch steps", rows, (NOTE,), PLOTS)
