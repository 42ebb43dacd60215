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
from mpiproj.frameworks.operands import Framework, Rows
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


def takes(d: Tensor) -> bool:
    """Whether the kernels can read this tensor now, and no tracing or transform is following it."""
    if torch.compiler.is_compiling() or torch.jit.is_tracing() or type(d) not in (Tensor, torch.nn.Parameter):
        return False
    return (
        on_kernels(d)
        and not torch._C._are_functorch_transforms_active()
        and not torch._C._len_torch_dispatch_stack()
    )


def _jacobian(ctx: Any, g: Tensor) -> Tensor:
    v, taus = ctx.saved_tensors[0], ctx.taus
    if takes(g) and not (
        torch.is_grad_enabled() or torch._C._functorch.is_legacy_batchedtensor(g) or _has_tangent(g)
    ):
        return jacobian_by_kernels(v, taus, g, *ctx.switches)
    # A product that is itself to be differentiated or batched has to be made of PyTorch's own operations.
    (magnitudes, at_most), v = ctx.switches, v.detach()
    binds = (taus != 0) | (not at_most)
    normal, g = (
        torch.where(binds & (v == v), v.sign(), 0),
        torch.where((v.abs() > 0) | (~binds & magnitudes), g, 0),
    )
    return g - normal * ((normal * g).sum(-1, keepdim=True) / normal.abs().sum(-1, keepdim=True).clamp(min=1))


def _has_tangent(g: Tensor) -> bool:
    return torch.autograd.forward_ad.unpack_dual(g).tangent is not None


class Project(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, d: Tensor, radius: float, magnitudes: bool, at_most: bool) -> Tensor:
        v, ctx.taus = by_kernels(d, plain_set(magnitudes, at_most, radius))
        ctx.switches = magnitudes, at_most
        ctx.save_for_backward(v)
        ctx.save_for_forward(v)
        return v

    @staticmethod
    def backward(ctx: Any, g: Tensor) -> tuple:
        return _jacobian(ctx, g), None, None, None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, *_: Any) -> Tensor:
        return _jacobian(ctx, tangent)
