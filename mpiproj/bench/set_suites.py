"""Every set, from rows of four entries to one long vector: the suites sets and sparse."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mpiproj.arrays.parameters import PER_ENTRY
from mpiproj.bench.measure import Setting, check_result, looping, require_right, time_in_turns
from mpiproj.bench.tables import Plot, Row, Table
from mpiproj.files.generate import draw
from mpiproj.projection import project, project_sparse, threshold
from mpiproj.sets.capped import CappedSimplex
from mpiproj.sets.description import OWN
from mpiproj.sets.l1_ball import L1Ball
from mpiproj.sets.metric import with_metric
from mpiproj.sets.parity import ParityPolytope
from mpiproj.sets.simplex import Simplex

_FULL_SIZE = 1 << 24
_LENGTHS = (4, 8, 16, 64, 1024, 1 << 20)
"""Of the rows. One vector of all the entries follows them."""

_CAP = 0.7
_RATIO = "over np.copyto"


class _Arrays(NamedTuple):
    """All of one shape, with a row for each vector."""

    d: NDArray
    weights: NDArray
    lower: NDArray
    upper: NDArray
    center: NDArray
    metric: NDArray


def _draw_arrays(n: int, dtype: Any) -> _Arrays:
    random = np.random.default_rng(0)
    ranges = [(-0.1, 1.1), (0.5, 2), (0, 0.1), (0.9, 1), (0.1, 0.9), (0.5, 2)]
    return _Arrays(*(random.uniform(low, high, n).astype(dtype) for low, high in ranges))


def _make_sets(arrays: _Arrays) -> dict[str, Any]:
    """Each radius is about half of what the set could hold, or a tenth of the length for the ball."""
    _, weights, lower, upper, center, _ = arrays
    length = weights.shape[-1]
    half = weights.sum(axis=-1, dtype=np.float64) / 2
    return {
        "simplex": Simplex(length / 2),
        "weights": Simplex(half, weights=weights),
        "a cap": CappedSimplex(length / 2, upper=_CAP),
        "weights and bounds": CappedSimplex(half, lower=lower, upper=upper, weights=weights),
        "a ball with a centre and a box": L1Ball(length / 10, center=center, lower=lower, upper=upper),
        "parity": ParityPolytope(),
    }


def sets(setting: Setting) -> Table:
    """every set in both float types, from rows of 4 to one vector; with a metric, and the radius own"""
    n = setting.choose_size(_FULL_SIZE)
    n = 1 << (n.bit_length() - 1)  # so that every length divides it
    lengths = [*(length for length in _LENGTHS if length < n), n]
    rows = []
    for dtype in (np.float64, np.float32):
        flat = _draw_arrays(n, dtype)
        for done, length in enumerate(lengths):
            setting.show_progress(f"sets, {flat.d.dtype}", done, len(lengths))
            arrays = flat if length == n else _Arrays(*(array.reshape(-1, length) for array in flat))
            for name, onto in _make_sets(arrays).items():
                row: Row = {"type": flat.d.dtype.name, "set": name, "length": length}
                rows.append(row | _time_set(arrays, onto, setting.repeats))
    note = (
        f"The entries are from U[-0.1, 1.1]. The parameters are arrays like d, but for the cap of {_CAP}. "
        "'With a metric' is over the time without. 'Own' is what that radius adds to the same problem, over one read "
        "of d and the parameters by max()."
    )
    plot = Plot("length", _RATIO, line="set", panel="type", log="x")
    return Table(f"project(out=) of {n:,} entries, one thread", rows, (note,), (plot,))


def _time_set(arrays: _Arrays, onto: Any, repeats: int) -> Row:
    d = arrays.d
    out = np.empty_like(d)
    variants: dict[str, tuple[NDArray, Any, NDArray | None]] = {"as it is": (d, onto, None)}
    if not isinstance(onto, ParityPolytope):
        variants["with a metric"] = (d, onto, arrays.metric)
    if isinstance(onto, Simplex | CappedSimplex):
        variants["own"] = (_shifted_to_radius(d, onto), dataclasses.replace(onto, radius=OWN), None)

    calls: dict[str, Callable[[], Any]] = {"copy": functools.partial(np.copyto, out, d)}
    inputs = [d, *_arrays_of(onto).values()]
    calls["read"] = lambda: [array.max() for array in inputs]
    axis = None if d.ndim == 1 else 1
    for name, (entries, variant, metric) in variants.items():
        calls[name] = functools.partial(project, entries, variant, axis=axis, metric=metric, out=out)
        _check_last_vector(entries, variant, metric, calls[name]())
    times, _ = time_in_turns(list(calls.values()), repeats)
    seconds = dict(zip(calls, times, strict=True))

    row: Row = {_RATIO: seconds["as it is"] / seconds["copy"]}
    if "with a metric" in seconds:
        row["with a metric"] = seconds["with a metric"] / seconds["as it is"]
    if "own" in seconds:
        row["own"] = (seconds["own"] - seconds["as it is"]) / seconds["read"]
    return row


def _shifted_to_radius(d: NDArray, onto: Any) -> NDArray:
    """Entries with the same projection whose own sum is the radius. That of a short random row may be out of reach."""
    w = np.ones_like(d) if onto.weights is None else onto.weights
    shifts = ((w * d).sum(axis=-1) - onto.radius) / (w * w).sum(axis=-1)
    return (d - shifts[..., np.newaxis] * w).astype(d.dtype)


def _arrays_of(onto: Any) -> dict[str, NDArray]:
    given: dict[str, Any] = {name: getattr(onto, name, None) for name in PER_ENTRY}
    return {name: value for name, value in given.items() if isinstance(value, np.ndarray)}


def _check_last_vector(d: NDArray, onto: Any, metric: NDArray | None, v: NDArray) -> None:
    if d.ndim == 2:
        changes = {name: array[-1] for name, array in _arrays_of(onto).items()}
        if np.ndim(getattr(onto, "radius", 0)):
            changes["radius"] = onto.radius[-1]
        onto = dataclasses.replace(onto, **changes)
        d = d[-1]
        v = v[-1]
        metric = None if metric is None else metric[-1]
    check_result(d, with_metric(onto, metric), v, threshold(d, onto, metric=metric))


def sparse(setting: Setting) -> Table:
    """project_sparse over project, by the length and the share of entries that are left"""
    largest = setting.choose_size(10**7)
    lengths = [10**power for power in range(3, 10) if 10**power <= largest]
    rows = []
    for done, n in enumerate(lengths):
        setting.show_progress("sparse", done, len(lengths))
        vectors = list(draw("normal", max(n, min(largest, 10**6)) // n * n).reshape(-1, n))
        weights = np.random.default_rng(0).uniform(0.5, 2, n)
        for radius in (n / 1e6, n / 1e3, n / 100, n / 22):  # the last leaves nearly a tenth
            row: Row = {"n": n, "radius": radius}
            for name, onto in (("plain", Simplex(radius)), ("weights", Simplex(radius, weights=weights))):
                calls = [
                    looping(functools.partial(each, onto=onto), vectors) for each in (project_sparse, project)
                ]
                (sparse_seconds, seconds), (result, v) = time_in_turns(calls, 3 * setting.repeats)
                require_right(np.allclose(result.to_dense(), v, rtol=0, atol=1e-12), "project_sparse")
                row.setdefault("share left", result.values.size / n)
                row[name] = sparse_seconds / seconds
            rows.append(row)
    return Table("project_sparse over project: normal float64, one thread", rows)
