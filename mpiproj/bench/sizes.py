"""Time an entry from ten entries up, in a process of its own, which holds only us and the peers."""

import functools
import itertools
import json
import math
import os
import pickle
import sys
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mpiproj.bench.measure import Plot, Setting, Table, check, each, in_turns, require_right
from mpiproj.bench.peers import Peer, capped_peers, recipe, simplex_peers
from mpiproj.bench.processes import output_of
from mpiproj.files.generate import draw
from mpiproj.projection import UNIT_SIMPLEX, project, project_sparse, threshold
from mpiproj.sets.capped import CappedSimplex
from mpiproj.sets.parity import ParityPolytope

_A_DECADE = 8
"""Neighbouring sizes are 1.33 apart, so a call's fixed cost alone makes no step of 1.5."""


def _vectors(name: str, n: int) -> list[NDArray]:
    """Several different ones, made with no large temporary, whose release would tune the allocator."""
    random = np.random.default_rng(n)
    vectors = [
        (random.standard_normal if name == "normal" else random.random)(n)
        for _ in range(max(1, min(200, 10**6 // n)))
    ]
    for d in vectors if name == "nearly feasible" else ():
        d -= 0.01
        d *= 2.05 / n
    return vectors


def _at_radius_1(peer: Peer, d: NDArray) -> NDArray:
    return peer(d, 1.0)


def _rows(name: str, largest: int) -> list[dict[str, Any]]:
    rows, peers = [], {name: peer for name, peer in simplex_peers().items() if name != "optax"}
    functions = {"mpiproj": project} | {
        name: functools.partial(_at_radius_1, peer) for name, peer in peers.items()
    }
    for step in range(_A_DECADE, int(_A_DECADE * math.log10(largest) + 1e-9) + 1):
        vectors = _vectors(name, n := round(10 ** (step / _A_DECADE)))
        calls = [functools.partial(each, function, vectors) for function in functions.values()]
        times, results = in_turns(calls, 7 if n < 10**6 else 2)
        check(vectors[-1], UNIT_SIMPLEX, results[0], threshold(vectors[-1]))
        require_right(all(abs(v.sum() - 1) < 1e-6 for v in results), "a peer")
        for who, seconds in zip(functions, times, strict=True):
            rows.append({"input": name, "n": n, "by": who, "ns an entry": 1e9 * seconds / len(vectors) / n})
    return rows


def _finding(rows: list[dict[str, Any]]) -> str:
    ours, theirs = ([row for row in rows if row["by"] == who] for who in ("mpiproj", "fastprox"))
    steps = [(b["ns an entry"] / a["ns an entry"], b["n"]) for a, b in itertools.pairwise(ours)]
    text = "{}: the largest step up is {:.2f}, at n = {:,}".format(rows[0]["input"], *max(steps))
    text += f", and down {1 / min(steps)[0]:.2f}, at {min(steps)[1]:,} (target 1.5)"
    ratios = [(a["ns an entry"] / b["ns an entry"], a["n"]) for a, b in zip(ours, theirs, strict=False)]
    return text + (
        "; at worst {:.2f} of fastprox's time, at n = {:,} (target 1).".format(*max(ratios))
        if ratios
        else "."
    )


def sizes(setting: Setting) -> Table:
    """project's time an entry from 10 entries to n, beside the peers that are installed"""
    names, rows, notes = ("normal", "uniform", "nearly feasible"), list[dict[str, Any]](), list[str]()
    plain = {
        key: value for key, value in os.environ.items() if not key.startswith(("MALLOC_", "GLIBC_TUNABLES"))
    }
    for name in names:
        setting.tell("sizes", len(notes), len(names))
        command = sys.executable, "-c", f"import {__name__} as suite; suite.main()", name, str(setting.n())
        # A machine's speed drifts within a sweep, which would show as steps; so each size gets its best of several.
        sweeps = [json.loads(output_of(*command, env=plain)) for _ in range(setting.repeats)]
        found = [min(alike, key=lambda row: row["ns an entry"]) for alike in zip(*sweeps, strict=True)]
        rows, notes = rows + found, [*notes, _finding(found)]
    plots = (Plot("n", "ns an entry", "by", "input", log="xy"),)
    return Table("project in a fresh process: float64, radius 1, one thread", rows, tuple(notes), plots)


def main() -> None:
    """Print the rows of one input."""
    json.dump(_rows(sys.argv[1], int(sys.argv[2])), sys.stdout)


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
