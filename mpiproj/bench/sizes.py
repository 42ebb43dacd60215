"""`project` beside its peers, from ten entries up: the suites small and sizes."""

import functools
import itertools
import json
import math
import os
import pickle
import sys

import numpy as np
from numpy.typing import NDArray

from mpiproj.bench.measure import (
    Setting,
    check_result,
    looping,
    main_command,
    output_of,
    require_right,
    time_in_turns,
)
from mpiproj.bench.peers import Peer, capped_peers, numpy_recipe, simplex_peers
from mpiproj.bench.tables import Plot, Row, Table
from mpiproj.files.generate import draw
from mpiproj.projection import UNIT_SIMPLEX, project, project_sparse, threshold
from mpiproj.sets.capped import CappedSimplex
from mpiproj.sets.parity import ParityPolytope

_TARGET_BY_SHAPE = {
    (10,): 0.35,
    (1000,): 0.25,
    (10**5,): 0.09,
    (8, 16): 0.6,
    (10**6, 8): 0.35,
    (10**5, 100): 0.25,
    (1000, 10**4): 0.10,
}
_FULL_SIZE = 10**7
"""The suite small shortens its large batches in proportion, if n is under this."""

_SIZES_A_DECADE = 8
"""Neighbouring sizes are 1.33 apart, so a call's fixed cost alone makes no step of 1.5."""

_TIME = "ns an entry"
"""The column of the suite sizes that holds the measurement."""


def small(setting: Setting) -> Table:
    """short vectors, batches and the capped simplex"""
    n = min(setting.choose_size(), _FULL_SIZE)
    rows = []
    for done, (shape, target) in enumerate(_TARGET_BY_SHAPE.items()):
        setting.show_progress("small", done, len(_TARGET_BY_SHAPE))
        rows.append(_time_shape(shape, target, n, setting))
    notes = (
        "The target is for normal input; for the other two it is 0.6.",
        _compare_short_calls(setting.repeats),
        _compare_capped(n),
    )
    return Table("project over NumPy's recipe (sort, cumsum, maximum): float64, one thread", rows, notes)


def _time_shape(shape: tuple[int, ...], target: float, n: int, setting: Setting) -> Row:
    """Our time over the recipe's, on one vector or one batch of each kind."""
    # Short calls go through many different arrays, so that branch prediction cannot learn one.
    count = max(1, min(n, 10**6) // max(math.prod(shape), 500))
    repeats = setting.repeats
    ours: Peer = project
    if len(shape) == 1:
        row: Row = {"work": f"one call, n = {shape[0]:,}"}
    else:
        vectors, length = shape
        if count == 1:  # a large batch
            vectors = max(1, vectors * n // _FULL_SIZE)
            repeats = setting.slow_repeats
        shape = (vectors, length)
        ours = functools.partial(project, axis=1)
        row = {"work": f"batch {vectors:,} x {length:,}"}

    for kind, stack in _draw_kinds((count, *shape)).items():
        calls = [looping(ours, list(stack)), looping(numpy_recipe, list(stack))]
        (seconds, recipe_seconds), (v, expected) = time_in_turns(calls, repeats)
        require_right(np.abs(v - expected).sum(axis=-1).max() < 1e-8, "project")
        if kind == "normal":
            row["seconds"] = seconds / count
            row["target"] = target
        row[kind] = seconds / recipe_seconds
    return row


def _draw_kinds(shape: tuple[int, ...]) -> dict[str, NDArray]:
    uniform = draw("uniform", math.prod(shape)).reshape(shape)
    normal = draw("normal", math.prod(shape)).reshape(shape)
    nearly_feasible = uniform / uniform.sum(axis=-1, keepdims=True) + 0.01 * normal / shape[-1]
    return {"normal": normal, "uniform": uniform, "nearly feasible": nearly_feasible}


def _compare_short_calls(repeats: int) -> str:
    """A note on what other sets, results and arrays cost at ten entries."""
    vectors = list(draw("normal", 5000).reshape(-1, 10))
    unpickled = pickle.loads(pickle.dumps(vectors))
    capped = CappedSimplex(upper=0.5)
    parity = ParityPolytope()
    variants = {
        "capped": looping(functools.partial(project, onto=capped), vectors),
        "parity": looping(functools.partial(project, onto=parity), vectors),
        "project_sparse": looping(project_sparse, vectors),
        "unpickled arrays": looping(project, unpickled),
    }
    (plain_seconds, *times), results = time_in_turns(
        [looping(project, vectors), *variants.values()], 3 * repeats
    )
    for onto, v in zip((UNIT_SIMPLEX, capped, parity, UNIT_SIMPLEX, UNIT_SIMPLEX), results, strict=True):
        check_result(vectors[-1], onto, v, threshold(vectors[-1], onto))
    ratios = [f"{name} {seconds / plain_seconds:.2f}" for name, seconds in zip(variants, times, strict=True)]
    return f"At n = 10, over the plain call (target 3): {', '.join(ratios)}."


def _compare_capped(n: int) -> str:
    """A note on one long vector and the capped simplex, against the peers that have that set."""
    d = draw("normal", n)
    radius = n / 100
    upper = 0.5
    onto = CappedSimplex(radius, upper=upper)
    peers = capped_peers()
    calls = [functools.partial(peer, d, radius, upper) for peer in peers.values()]
    (seconds, *peer_times), (v, *peer_results) = time_in_turns([lambda: project(d, onto), *calls], repeats=1)
    check_result(d, onto, v, threshold(d, onto))
    parts = [f"Capped simplex, n = {n:,}, radius {radius:g}, upper {upper}: {seconds:.3g} s"]
    for name, peer_seconds, peer_v in zip(peers, peer_times, peer_results, strict=True):
        if np.abs(peer_v - v).sum() <= 1e-6 * radius:
            parts.append(f"{seconds / peer_seconds:.3f} of {name}'s time")
        else:
            parts.append(f"{name} is wrong")
    return "; ".join(parts) + "."


def sizes(setting: Setting) -> Table:
    """project's time an entry from 10 entries to n, beside the peers that are installed"""
    # Each sweep has a process of its own, which holds only us and the peers, with an allocator that nothing tuned.
    environment = {
        key: value for key, value in os.environ.items() if not key.startswith(("MALLOC_", "GLIBC_TUNABLES"))
    }
    kinds = ("normal", "uniform", "nearly feasible")
    rows = []
    notes = []
    for done, kind in enumerate(kinds):
        setting.show_progress("sizes", done, len(kinds))
        command = main_command(__name__, kind, str(setting.choose_size()))
        # A machine's speed drifts within a sweep, which would show as steps; so each size gets its best of several.
        sweeps = [json.loads(output_of(command, env=environment)) for _ in range(setting.repeats)]
        best = [min(same_rows, key=lambda row: row[_TIME]) for same_rows in zip(*sweeps, strict=True)]
        rows += best
        notes.append(_summarise_sweep(kind, best))
    plot = Plot("n", _TIME, line="by", panel="input", log="xy")
    return Table("project in a fresh process: float64, radius 1, one thread", rows, tuple(notes), (plot,))


def _summarise_sweep(kind: str, rows: list[Row]) -> str:
    """A note on the largest steps between neighbouring sizes, and on the size at which fastprox does best."""
    ours = [row for row in rows if row["by"] == "mpiproj"]
    steps = [(after[_TIME] / before[_TIME], after["n"]) for before, after in itertools.pairwise(ours)]
    rise, rise_n = max(steps)
    fall, fall_n = min(steps)
    text = (
        f"{kind}: the largest step up is {rise:.2f}, at n = {rise_n:,}, "
        f"and down {1 / fall:.2f}, at {fall_n:,} (target 1.5)"
    )
    fastprox = [row for row in rows if row["by"] == "fastprox"]
    if fastprox:
        ratios = [(row[_TIME] / peer[_TIME], row["n"]) for row, peer in zip(ours, fastprox, strict=True)]
        worst, worst_n = max(ratios)
        text += f"; at worst {worst:.2f} of fastprox's time, at n = {worst_n:,} (target 1)"
    return text + "."


def main() -> None:
    """In the process that `sizes` starts: print the rows of one sweep."""
    kind, largest = sys.argv[1:]
    json.dump(_sweep(kind, int(largest)), sys.stdout)


def _sweep(kind: str, largest: int) -> list[Row]:
    functions: dict[str, Peer] = {"mpiproj": project}
    for name, peer in simplex_peers().items():
        if name != "optax":
            functions[name] = functools.partial(_at_radius_1, peer)
    last_step = int(_SIZES_A_DECADE * math.log10(largest) + 1e-9)  # the logarithm may round down
    rows = []
    for step in range(_SIZES_A_DECADE, last_step + 1):
        n = round(10 ** (step / _SIZES_A_DECADE))
        vectors = _draw_vectors(kind, n)
        calls = [looping(function, vectors) for function in functions.values()]
        times, results = time_in_turns(calls, repeats=7 if n < 10**6 else 2)
        check_result(vectors[-1], UNIT_SIMPLEX, results[0], threshold(vectors[-1]))
        require_right(all(abs(v.sum() - 1) < 1e-6 for v in results), "a peer")
        for name, seconds in zip(functions, times, strict=True):
            rows.append({"input": kind, "n": n, "by": name, _TIME: 1e9 * seconds / len(vectors) / n})
    return rows


def _at_radius_1(peer: Peer, d: NDArray) -> NDArray:
    return peer(d, 1.0)


def _draw_vectors(kind: str, n: int) -> list[NDArray]:
    """Several different ones, made with no large temporary, whose release would tune the allocator."""
    random = np.random.default_rng(n)
    count = max(1, min(200, 10**6 // n))
    if kind == "normal":
        return [random.standard_normal(n) for _ in range(count)]
    vectors = [random.random(n) for _ in range(count)]
    if kind == "nearly feasible":
        for d in vectors:  # a few entries go under 0, and the sum comes near 1
            d -= 0.01
            d *= 2.05 / n
    return vectors
