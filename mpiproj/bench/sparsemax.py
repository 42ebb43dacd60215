"""Sparsemax, forward and backward, in PyTorch against entmax and in JAX against optax."""

import functools
import importlib
import math
import os
import sys
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mpiproj.bench.measure import Setting, Table, each, in_turns, require_right
from mpiproj.bench.peers import PeerError, blaming

_IN_TORCH = {(8, 16): 1.0, (4096, 128): 0.1, (64, 50_257): 0.06}
_IN_JAX = {1000: 0.5, 10**6: 0.15}
_LOOP = 200


def _inputs(shape: tuple[int, ...]) -> dict[str, list[NDArray]]:
    """Several different arrays of each kind, so that branch prediction cannot learn one."""
    random, count = np.random.default_rng(0), max(1, min(50, 10**5 // math.prod(shape)))
    normal = random.standard_normal((count, *shape), np.float32)
    return {"sparse": list(normal), "mostly active": list((1 + normal / 2) / shape[-1])}


def _row(
    work: str, peer: str, target: float, shape: tuple, runs: list[Callable], convert: Callable, repeats: int
) -> dict[str, Any]:
    """Each run gives its values and their gradient."""
    row: dict[str, Any] = {"work": work, "over": peer}
    for kind, arrays in _inputs(shape).items():
        times, (ours, theirs) = in_turns(
            [functools.partial(each, run, list(map(convert, arrays))) for run in runs], repeats
        )
        # The peers' own rounding in float32 is far over ours, and moves a few entries in or out of the support.
        require_right(
            all(
                np.abs(np.asarray(a) - np.asarray(b)).mean() < 1e-3 for a, b in zip(ours, theirs, strict=True)
            ),
            work,
        )
        row |= {kind: times[0] / times[1], "seconds": row.get("seconds", times[0] / len(arrays))}
    return row | {"target": target}


def _torch(largest: int, repeats: int) -> list[dict[str, Any]]:
    with blaming("PyTorch with entmax"):
        torch, entmax = map(importlib.import_module, ("torch", "entmax"))
    torch.set_num_threads(1)

    def run(function: Callable, x: Any) -> tuple:
        v = function(x, -1)
        return v.detach(), torch.autograd.grad(v, x, x.detach())[0]

    runs: list[Any] = [
        functools.partial(run, module.sparsemax)
        for module in (importlib.import_module("mpiproj.torch"), entmax)
    ]
    return [
        _row(
            f"PyTorch, {shape[0]:,} x {shape[1]:,}",
            "entmax",
            target,
            shape,
            runs,
            lambda x: torch.from_numpy(x).requires_grad_(),
            repeats,
        )
        for shape, target in _IN_TORCH.items()
        if math.prod(shape) <= largest
    ]


def _jax(largest: int, repeats: int) -> list[dict[str, Any]]:
    if "jax" not in sys.modules and hasattr(
        os, "sched_setaffinity"
    ):  # JAX starts a thread for each CPU that it may use
        os.sched_setaffinity(0, [min(allowed := os.sched_getaffinity(0))])
        try:
            return _jax_rows(largest, repeats)
        finally:
            os.sched_setaffinity(0, allowed)
    return _jax_rows(largest, repeats)


def _jax_rows(largest: int, repeats: int) -> list[dict[str, Any]]:
    with blaming("JAX with optax"):
        jax, optax = map(importlib.import_module, ("jax", "optax"))
    functions = importlib.import_module("mpiproj.jax").project, optax.projections.projection_simplex

    def looped(function: Callable) -> Callable:
        return lambda x: jax.lax.scan(lambda v, _: (function(v + 0.01 * x), None), x, length=_LOOP)[0]

    def run(function: Callable) -> Callable:
        def both(x: Any) -> tuple:
            v, pull = jax.vjp(function, x)
            return v, pull(x)[0]

        return lambda x, compiled=jax.jit(both): jax.block_until_ready(compiled(x))  # noqa: B008

    plain, loops = [run(each) for each in functions], [run(looped(each)) for each in functions]
    rows = [
        _row(f"JAX, n = {n:,}", "optax", target, (n,), plain, jax.numpy.asarray, repeats)
        for n, target in _IN_JAX.items()
        if n <= largest
    ]
    return [
        *rows,
        _row(f"JAX, {_LOOP} steps at n = 10", "optax", 1.0, (10,), loops, jax.numpy.asarray, repeats),
    ]


def frameworks(setting: Setting) -> Table:
    """sparsemax in PyTorch and JAX, against entmax and optax"""
    rows, notes = list[dict[str, Any]](), list[str]()
    for measure in (_torch, _jax):
        try:
            rows += measure(setting.n(), setting.repeats)
        except PeerError as error:
            notes.append(str(error))
    return Table("Forward and backward, our time over the peer's: float32, one thread", rows, tuple(notes))
