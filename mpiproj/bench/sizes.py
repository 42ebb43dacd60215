"""Time an entry from ten entries up, in a process of its own, which holds only us and the peers."""

import functools
import itertools
import json
import math
import os
import sys
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mpiproj.bench.measure import check, each, in_turns, require_right
from mpiproj.bench.peers import Peer, simplex_peers
from mpiproj.bench.processes import output_of
from mpiproj.bench.setting import Plot, Setting, Table
from mpiproj.projection import UNIT_SIMPLEX, project, threshold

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
