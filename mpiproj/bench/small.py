"""Short vectors and batches against NumPy's recipe, and the capped simplex against its peers."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mpiproj.bench.measure import check, in_turns, require_right
from mpiproj.bench.peers import capped_peers, recipe
from mpiproj.bench.setting import Setting, Table
from mpiproj.files.generate import draw
from mpiproj.projection import project, threshold
from mpiproj.sets.capped import CappedSimplex

_TARGETS = {
    (10,): 0.35,
    (1000,): 0.25,
    (10**5,): 0.09,
    (10**6, 8): 0.35,
    (10**5, 100): 0.25,
    (1000, 10**4): 0.10,
}


def _each(function: Callable[[NDArray], NDArray], arrays: list[NDArray]) -> NDArray:
    for array in arrays:
        result = function(array)
    return result


def _inputs(shape: tuple[int, ...]) -> dict[str, NDArray]:
    uniform, normal = (draw(name, math.prod(shape)).reshape(shape) for name in ("uniform", "normal"))
    nearly = uniform / uniform.sum(axis=-1, keepdims=True) + 0.01 * normal / shape[-1]
    return {"normal": normal, "uniform": uniform, "nearly feasible": nearly}


def small(setting: Setting) -> Table:
    """short vectors, batches and the capped simplex"""
    n, rows = min(setting.n(), 10**7), list[dict[str, Any]]()
    for shape, target in _TARGETS.items():
        setting.tell("small", len(rows), len(_TARGETS))
        single = len(shape) == 1
        # Single calls go through many different vectors, so that branch prediction cannot learn one.
        count = max(1, min(n, 10**6) // max(shape[0], 500)) if single else 1
        shape = shape if single else (max(1, shape[0] * n // 10**7), shape[1])
        ours = project if single else functools.partial(project, axis=1)
        rows.append(
            {"work": f"one call, n = {shape[0]:,}" if single else f"batch {shape[0]:,} x {shape[1]:,}"}
        )
        for name, d in _inputs((count, *shape)).items():
            calls = [functools.partial(_each, function, list(d)) for function in (ours, recipe)]
            times, results = in_turns(calls, setting.repeats if single else max(setting.repeats // 2, 1))  # type: ignore[arg-type]
            require_right(np.abs(results[0] - results[1]).sum(axis=-1).max() < 1e-8, "project")
            if name == "normal":
                rows[-1] |= {"seconds": times[0] / count, "target": target}
            rows[-1][name] = times[0] / times[1]
    notes = ("The target is for normal input; for the other two it is 0.6.", _capped(n))
    return Table("project over NumPy's recipe (sort, cumsum, maximum): float64, one thread", rows, notes)


def _capped(n: int) -> str:
    d, radius, upper, peers = draw("normal", n), n / 100, 0.5, capped_peers()
    onto = CappedSimplex(radius, upper=upper)
    calls = [functools.partial(peer, d, radius, upper) for peer in peers.values()]
    times, results = in_turns([lambda: project(d, onto), *calls], 1)
    check(d, onto, results[0], threshold(d, onto))
    parts = [f"Capped simplex, n = {n:,}, radius {radius:g}, upper {upper}: {times[0]:.3g} s"]
    for name, seconds, v in zip(peers, times[1:], results[1:], strict=True):
        right = np.abs(v - results[0]).sum() <= 1e-6 * radius
        parts.append(f"{times[0] / seconds:.3f} of {name}'s time" if right else f"{name} is wrong")
    return "; ".join(parts) + "."
