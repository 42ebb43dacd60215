"""Least squares on a set, for the suite fits: against SPAMS and SciPy, and its options against the plain fit."""

import contextlib
import functools
import importlib
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from mpiproj.bench.measure import Setting, require_right, time_call, time_in_turns
from mpiproj.bench.peers import PeerError, blaming
from mpiproj.bench.tables import Row, ratio_row
from mpiproj.errors import require
from mpiproj.mixtures.least_squares import least_squares
from mpiproj.sets.non_negative import NonNegative
from mpiproj.storage.source import open_array
from mpiproj.storage.stored import Address

_COLUMNS = (4, 30, 100, 400)
_CALLS_A_LOOP = 200


def time_least_squares(setting: Setting, vectors: int, failures: list[str]) -> list[Row]:
    """On the --data scene, or on so many generated vectors. A peer that is missing or fails goes into `failures`."""
    y, spectra = (
        _read_scene(setting.data[0]) if setting.data else _generate_scene(vectors, bands=198, endmembers=4)
    )
    matrices = {f"{spectra.shape[1]} endmembers": spectra}
    for count in _COLUMNS:
        matrices[f"{count} pixels"] = (
            np.random.default_rng(count).choice(y, min(count, len(y)), replace=False).T
        )
    rows = [
        _time_against_spams(f"unmix {len(y):,} pixels on {name}", A, y, setting.repeats, failures)
        for name, A in matrices.items()
    ]
    rows += _time_options(vectors, bands=24, endmembers=3, repeats=setting.repeats)
    rows += _time_options(vectors, bands=198, endmembers=30, repeats=setting.repeats)
    rows.append(_time_one_fit(setting.repeats))
    rows.append(_time_wide(10 * vectors, setting.repeats))
    return rows


def _read_scene(path: str) -> tuple[NDArray, NDArray]:
    """A file's datasets reflectance and endmembers, with the bands last and first."""
    with contextlib.ExitStack() as stack:
        reflectance = open_array(Address(path, "reflectance"), stack).column
        endmembers = open_array(Address(path, "endmembers"), stack).column
        y = np.array(reflectance.load(), np.float64)
        spectra = np.array(endmembers.load(), np.float64)
    return y.reshape(-1, len(spectra)), spectra


def _generate_scene(pixels: int, bands: int, endmembers: int) -> tuple[NDArray, NDArray]:
    """Arrays like those of `_read_scene`: noisy mixtures of some spectra, which are random walks."""
    random = np.random.default_rng(0)
    spectra = np.abs(random.standard_normal((bands, endmembers)).cumsum(axis=0)) / 20
    abundances = random.dirichlet([0.3] * endmembers, pixels)
    y = abundances @ spectra.T + 0.02 * random.standard_normal((pixels, bands))
    return y, spectra


def _require_best_on_simplex(A: NDArray, y: NDArray, x: NDArray, weights: NDArray | float = 1.0) -> None:
    """No vertex may lie further down the gradient than x does."""
    gradient = (weights * np.nan_to_num(x @ A.T - y)) @ A
    gap = (gradient * x).sum(axis=-1) - gradient.min(axis=-1)
    is_feasible = (x >= 0).all() and np.allclose(x.sum(axis=-1), 1)
    require_right(is_feasible and (gap < 1e-9 * np.nansum(np.square(y), axis=-1)).all(), "least_squares")


def _time_against_spams(work: str, A: NDArray, y: NDArray, repeats: int, failures: list[str]) -> Row:
    ours = functools.partial(least_squares, A, y, axis=1)
    _require_best_on_simplex(A, y, ours())
    # SPAMS takes its vectors as columns, in Fortran's order. It is not charged for the copies.
    fortran_y = np.asfortranarray(y.T)
    fortran_A = np.asfortranarray(A)
    try:
        with blaming("spams"):
            spams = importlib.import_module("spams")
            theirs = functools.partial(
                spams.decompSimplex, fortran_y, fortran_A, computeXtX=True, numThreads=1
            )
            theirs()
    except PeerError as error:
        failures.append(str(error))
        seconds, _ = time_call(ours, repeats)
        return {"work": work, "seconds": seconds}
    (seconds, peer_seconds), _ = time_in_turns([ours, theirs], repeats)
    return ratio_row(work, "SPAMS", seconds, peer_seconds, target=0.6)


def _time_options(pixels: int, bands: int, endmembers: int, repeats: int) -> list[Row]:
    y, A = _generate_scene(pixels, bands, endmembers)
    random = np.random.default_rng(1)
    weights = random.random(y.shape)
    with_gaps = np.where(random.random(y.shape) < 0.2, np.nan, y)
    calls = [
        functools.partial(least_squares, A, y, axis=1),
        functools.partial(least_squares, A, with_gaps, axis=1, nan_policy="omit"),
        functools.partial(least_squares, A, y, axis=1, sample_weight=weights),
    ]
    (plain, gaps, weighted), (_, x_with_gaps, x_weighted) = time_in_turns(calls, repeats)
    _require_best_on_simplex(A, with_gaps, x_with_gaps)
    _require_best_on_simplex(A, y, x_weighted, weights)
    work = f"{pixels:,} fits of {bands} x {endmembers}"
    return [
        ratio_row(f"{work}, a fifth missing", "none missing", gaps, plain, target=5),
        ratio_row(f"{work}, own weights", "no weights", weighted, plain, target=5),
    ]


def _time_one_fit(repeats: int) -> Row:
    nnls = require("scipy.optimize", "this benchmark").nnls
    ys, A = _generate_scene(_CALLS_A_LOOP, bands=19, endmembers=38)

    def each(fit: Callable[[NDArray], NDArray]) -> Callable[[], NDArray]:
        return lambda: np.array([fit(y) for y in ys])

    calls = [each(lambda y: least_squares(A, y, NonNegative())), each(lambda y: nnls(A, y)[0])]
    (seconds, peer_seconds), (x, peer_x) = time_in_turns(calls, repeats)
    require_right(np.allclose(x @ A.T, peer_x @ A.T), "least_squares")
    return ratio_row(
        "one non-negative fit of 19 x 38", "SciPy's nnls", seconds / len(ys), peer_seconds / len(ys), target=1
    )


def _time_wide(columns: int, repeats: int) -> Row:
    random = np.random.default_rng(0)
    A = random.standard_normal((200, columns))
    y = random.standard_normal(200)
    narrower = A[:, : columns // 10].copy()
    calls = [functools.partial(least_squares, matrix, y) for matrix in (A, narrower)]
    (seconds, narrower_seconds), (x, _) = time_in_turns(calls, repeats)
    _require_best_on_simplex(A, y, x)
    return ratio_row(
        f"one fit of 200 x {columns:,}", "a tenth of the columns", seconds, narrower_seconds, target=10
    )
