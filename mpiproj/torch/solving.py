"""The values of a projection and of its Jacobian, as operators that tracing does not look into.

Tensors on the CPU go to the kernels with no copy. Any other stays on its device, and takes the array-level solver.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mpiproj.arrays.blocks import share
from mpiproj.errors import InputError
from mpiproj.frameworks import newton
from mpiproj.frameworks.rows import Framework, Rows
from mpiproj.kernels.jacobian import apply_jacobian
from mpiproj.parallel.threads import run_threads
from mpiproj.projection import project_rows
from mpiproj.sets.base import ConvexSet
from mpiproj.sets.capped import CappedSimplex
from mpiproj.sets.l1_ball import L1Ball
from mpiproj.sets.simplex import Simplex
from mpiproj.solve.routes import PER_THREAD


def _loop(condition: Callable, body: Callable, state: Any) -> Any:
    while condition(state):
        state = body(state)
    return state


TORCH = Framework(torch, Tensor.detach, _loop, lambda tensor: tensor)


def on_kernels(tensor: Tensor) -> bool:
    return tensor.device.type == "cpu"


def _set(magnitudes: bool, at_most: bool, radius: Any, **given: Any) -> ConvexSet:
    if magnitudes:
        return L1Ball(radius, **given)
    return (CappedSimplex if "upper" in given else Simplex)(radius, at_most=at_most, **given)


plain_set = functools.lru_cache(64)(_set)
"""A set that is used again has its parameters ready."""


def by_kernels(d: Tensor, onto: ConvexSet) -> tuple[Tensor, Tensor]:
    """The result, and tau with a last axis of length 1."""
    array, threads = d.detach().contiguous().numpy(), torch.get_num_threads()
    if not array.size:
        return d.new_empty(d.shape), d.new_empty((*d.shape[:-1], 1), dtype=torch.float64)
    try:
        taus, v = project_rows(array, onto, threads)
    except InputError:  # as in softmax, an infinite score spoils only its own vector
        bad = array == np.inf if onto._description.takes_minus_infinity else np.isinf(array)
        if not bad.any():
            raise
        taus, v = project_rows(np.where(bad, np.nan, array), onto, threads)
    return torch.from_numpy(v), torch.from_numpy(taus[..., None])


@torch.library.custom_op("mpiproj::project", mutates_args=())
def solve(
    d: Tensor,
    radius: Tensor,
    weights: Tensor | None,
    lower: Tensor | None,
    upper: Tensor | None,
    center: Tensor | None,
    magnitudes: bool,
    at_most: bool,
) -> tuple[Tensor, Tensor]:
    """The result and tau, for the parts of a `Rows`."""
    rows = Rows(d, radius, weights, lower, upper, center)
    if not on_kernels(d):
        v, taus = newton.solve(
            TORCH, Rows(*(each if each is None else each.to(d.dtype) for each in rows)), magnitudes, at_most
        )
        return v.contiguous(), taus.contiguous()
    arrays = {
        name: each.detach().numpy()
        for name, each in zip(Rows._fields[2:], rows[2:], strict=True)
        if each is not None
    }
    given = {name: each.item() if each.size == 1 else each for name, each in arrays.items()}
    v, taus = by_kernels(d, _set(magnitudes, at_most, radius.detach().numpy()[..., 0], **given))
    return v, taus.to(d.dtype)


@solve.register_fake
def _shapes(d: Tensor, *_: Any) -> tuple[Tensor, Tensor]:
    return d.new_empty(d.shape), d.new_empty((*d.shape[:-1], 1))


@solve.register_vmap
def _over_a_batch(info: Any, dims: tuple, *arguments: Any) -> Any:
    d, *others = (
        each if not isinstance(each, Tensor) else each[None] if dim is None else each.movedim(dim, 0)
        for each, dim in zip(arguments, dims, strict=True)
    )
    return solve(d.expand(info.batch_size, *d.shape[1:]), *others), (0, 0)


def jacobian_by_kernels(v: Tensor, taus: Tensor, g: Tensor, magnitudes: bool, at_most: bool) -> Tensor:
    """For a plain set."""
    length = v.shape[-1]
    rows, changes = (
        v.detach().contiguous().numpy().reshape(-1, length),
        g.detach().contiguous().numpy().reshape(-1, length),
    )
    thresholds, out = np.asarray(taus.numpy().ravel(), np.float64), np.empty_like(rows)
    threads = max(min(torch.get_num_threads(), len(rows), rows.size // (4 * PER_THREAD)), 1)

    def work(part: slice, thread: int) -> None:
        apply_jacobian(rows[part], thresholds[part], changes[part], magnitudes, at_most, out[part])

    run_threads(work, [[slice(*share(len(rows), k, threads))] for k in range(threads)])
    return torch.from_numpy(out.reshape(v.shape))
