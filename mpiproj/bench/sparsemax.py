"""Sparsemax, forward and backward, in PyTorch against entmax and in JAX against optax."""

import contextlib
import importlib
import math
import os
import sys
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mpiproj.bench.measure import Setting, looping, require_right, time_in_turns
from mpiproj.bench.peers import PeerError, blaming
from mpiproj.bench.tables import Row, Table
from mpiproj.sets.simplex import Simplex

_TORCH_TARGETS = {(8, 16): 1.0, (4096, 128): 0.1, (64, 50_257): 0.06}
_LOSS_SHAPE = (256, 50_257)
_JAX_TARGETS = {1000: 0.5, 10**6: 0.15}
_LOOP_STEPS = 200

_ForwardAndBackward = Callable[[Any], tuple]
"""Gives the values for a framework's array, and a gradient."""


class _Comparison(NamedTuple):
    """Our function and a peer's, in one framework."""

    ours: _ForwardAndBackward
    theirs: _ForwardAndBackward
    peer: str
    from_numpy: Callable[[NDArray], Any]

    def measure(self, work: str, shape: tuple[int, ...], target: float, repeats: int) -> Row:
        """Our time over the peer's on each kind of input, and the seconds of a call on the first kind."""
        row: Row = {"work": work, "over": self.peer}
        for kind, arrays in _draw_kinds(shape).items():
            calls = [
                looping(function, [self.from_numpy(array) for array in arrays])
                for function in (self.ours, self.theirs)
            ]
            (seconds, peer_seconds), (results, peer_results) = time_in_turns(calls, repeats)
            # The peers' own rounding in float32 is far over ours, and moves a few entries in or out of the support.
            for result, peer_result in zip(results, peer_results, strict=True):
                require_right(np.abs(np.asarray(result) - np.asarray(peer_result)).mean() < 1e-3, work)
            row[kind] = seconds / peer_seconds
            row.setdefault("seconds", seconds / len(arrays))
        row["target"] = target
        return row


def _draw_kinds(shape: tuple[int, ...]) -> dict[str, list[NDArray]]:
    """Several different arrays of each kind, so that branch prediction cannot learn one."""
    count = max(1, min(50, 10**5 // math.prod(shape)))
    normal = np.random.default_rng(0).standard_normal((count, *shape), np.float32)
    return {"sparse": list(normal), "mostly active": list((1 + normal / 2) / shape[-1])}


def frameworks(setting: Setting) -> Table:
    """sparsemax in PyTorch and JAX, against entmax and optax"""
    rows = []
    notes = []
    for time_framework in (_time_torch, _time_jax):
        try:
            rows += time_framework(setting.choose_size(), setting.repeats)
        except PeerError as error:
            notes.append(str(error))
    return Table("Forward and backward, our time over the peer's: float32, one thread", rows, tuple(notes))


def _time_torch(largest: int, repeats: int) -> list[Row]:
    with blaming("PyTorch with entmax"):
        torch = importlib.import_module("torch")
        entmax = importlib.import_module("entmax")
    torch.set_num_threads(1)
    mpiproj_torch = importlib.import_module("mpiproj.torch")

    def with_gradient(function: Callable) -> _ForwardAndBackward:
        def forward_and_backward(x: Any) -> tuple:
            v = function(x)
            [gradient] = torch.autograd.grad(v, x, v.detach())
            return v.detach(), gradient

        return forward_and_backward

    def compare(ours: Callable, theirs: Callable, peer: str) -> _Comparison:
        def from_numpy(array: NDArray) -> Any:
            return torch.from_numpy(array).requires_grad_()

        return _Comparison(with_gradient(ours), with_gradient(theirs), peer, from_numpy)

    def onto_simplex(radius: Any) -> Callable:
        return lambda x: mpiproj_torch.project(x, Simplex(radius), dim=-1)

    sparsemax = compare(mpiproj_torch.sparsemax, entmax.sparsemax, "entmax")
    rows = []
    for shape, target in _TORCH_TARGETS.items():
        if math.prod(shape) <= largest:
            work = f"PyTorch, {shape[0]:,} x {shape[1]:,}"
            rows.append(sparsemax.measure(work, shape, target, repeats))
            radii = torch.ones(shape[0], requires_grad=True)
            tensor_radius = compare(onto_simplex(radii), onto_simplex(1.0), "a float radius")
            rows.append(
                tensor_radius.measure(f"{work}, a tensor of radii", shape, target=1.5, repeats=repeats)
            )

    shape = _LOSS_SHAPE if math.prod(_LOSS_SHAPE) <= largest else (2, largest // 2)
    classes = torch.arange(shape[0])
    loss = compare(
        lambda x: mpiproj_torch.sparsemax_loss(x, classes),
        lambda x: entmax.sparsemax_loss(x, classes, k=100).mean(),
        "entmax with k=100",
    )
    rows.append(
        loss.measure(f"PyTorch, the loss at {shape[0]:,} x {shape[1]:,}", shape, target=0.6, repeats=repeats)
    )
    return rows


@contextlib.contextmanager
def _keeping_jax_to_one_thread() -> Iterator[None]:
    """JAX starts a thread for each CPU that it may use. So allow one CPU, unless JAX has been imported before."""
    if "jax" in sys.modules or not hasattr(os, "sched_setaffinity"):
        yield
        return
    allowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, [min(allowed)])
    try:
        yield
    finally:
        os.sched_setaffinity(0, allowed)


@_keeping_jax_to_one_thread()
def _time_jax(largest: int, repeats: int) -> list[Row]:
    with blaming("JAX with optax"):
        jax = importlib.import_module("jax")
        optax = importlib.import_module("optax")
    ours = importlib.import_module("mpiproj.jax").project
    theirs = optax.projections.projection_simplex

    def in_a_loop(project: Callable) -> Callable:
        def iterate(x: Any) -> Any:
            def step(v: Any, _: None) -> tuple:
                return project(v + 0.01 * x), None

            last, _ = jax.lax.scan(step, x, length=_LOOP_STEPS)
            return last

        return iterate

    def compile_with_gradient(function: Callable) -> _ForwardAndBackward:
        def forward_and_backward(x: Any) -> tuple:
            v, backward = jax.vjp(function, x)
            [gradient] = backward(x)
            return v, gradient

        compiled = jax.jit(forward_and_backward)
        return lambda x: jax.block_until_ready(compiled(x))  # JAX returns before it has computed

    def compare(ours: Callable, theirs: Callable) -> _Comparison:
        return _Comparison(
            compile_with_gradient(ours), compile_with_gradient(theirs), "optax", jax.numpy.asarray
        )

    single = compare(ours, theirs)
    rows = []
    for n, target in _JAX_TARGETS.items():
        if n <= largest:
            rows.append(single.measure(f"JAX, n = {n:,}", (n,), target, repeats))
    looped = compare(in_a_loop(ours), in_a_loop(theirs))
    rows.append(looped.measure(f"JAX, {_LOOP_STEPS} steps at n = 10", (10,), target=1.0, repeats=repeats))
    return rows
