"""Short vectors and batches against NumPy's recipe, and the capped simplex against its peers."""

import functools
import math
import pickle
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mpiproj.bench.measure import check, each, in_turns, require_right
from mpiproj.bench.peers import capped_peers, recipe
from mpiproj.bench.setting import Setting, Table
from mpiproj.files.generate import draw
from mpiproj.projection import UNIT_SIMPLEX, project, project_sparse, threshold
from mpiproj.sets.capped import CappedSimplex
from mpiproj.sets.parity import ParityPolytope

_TARGETS = {
    (10,): 0.35,
    (1000,): 0.25,
    (10**5,): 0.09,
    (8, 16): 0.6,
    (10**6, 8): 0.35,
    (10**5, 100): 0.25,
    (1000, 10**4): 0.10,
}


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
        count = max(1, min(n, 10**6) // max(math.prod(shape), 500))
        shape = shape if single or count > 1 else (max(1, shape[0] * n // 10**7), shape[1])
        ours = project if single else functools.partial(project, axis=1)
        rows.append(
            {"work": f"one call, n = {shape[0]:,}" if single else f"batch {shape[0]:,} x {shape[1]:,}"}
        )
        for name, d in _inputs((count, *shape)).items():
            calls = [functools.partial(each, function, list(d)) for function in (ours, recipe)]
            times, results = in_turns(
                calls, setting.repeats if count > 1 or single else max(setting.repeats // 2, 1)
            )
            require_right(np.abs(results[0] - results[1]).sum(axis=-1).max() < 1e-8, "project")
            if name == "normal":
                rows[-1] |= {"seconds": times[0] / count, "target": target}
            rows[-1][name] = times[0] / times[1]
    notes = (
        "The target is for normal input; for the other two it is 0.6.",
        _other_calls(setting.repeats),
        _capped(n),
    )
    return Table("project over NumPy's recipe (sort, cumsum, maximum): float64, one thread", rows, notes)


def _other_calls(repeats: int) -> str:
    vectors, capped, parity = (
        list(draw("normal", 5000).reshape(-1, 10)),
        CappedSimplex(upper=0.5),
        ParityPolytope(),
    )
    calls: dict[str, Any] = {
        "plain": (project, vectors),
        "capped": (functools.partial(project, onto=capped), vectors),
        "parity": (functools.partial(project, onto=parity), vectors),
        "project_sparse": (project_sparse, vectors),
        "unpickled arrays": (project, pickle.loads(pickle.dumps(vectors))),
    }
    times, results = in_turns([functools.partial(each, *call) for call in calls.values()], 3 * repeats)
    for onto, v in zip((UNIT_SIMPLEX, capped, parity, UNIT_SIMPLEX, UNIT_SIMPLEX), results, strict=True):
        check(vectors[-1], onto, v, threshold(vectors[-1], onto))
    ratios = (
        f"{name} {seconds / times[0]:.2f}" for name, seconds in list(zip(calls, times, strict=True))[1:]
    )
    return f"At n = 10, over the plain call (target 3): {', '.join(ratios)}."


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
