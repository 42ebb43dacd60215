"""Least squares against SPAMS; the Lasso on text-like data against skglm and scikit-learn, and on two ranks."""

import contextlib
import functools
import importlib
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mpiproj.bench.measure import in_turns, require_right
from mpiproj.bench.peers import PeerError, blaming
from mpiproj.bench.processes import on_two_ranks, two_ranks
from mpiproj.bench.setting import Setting, Table
from mpiproj.errors import require
from mpiproj.lasso.functions import LassoResult, fit
from mpiproj.mixtures.least_squares import least_squares
from mpiproj.parallel.team import Team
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
