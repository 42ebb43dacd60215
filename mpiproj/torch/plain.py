"""The quick way for a plain set, on a tensor that the kernels can read now. Its Jacobian is one kernel."""

import functools
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mpiproj.arrays.blocks import share
from mpiproj.frameworks.operands import not_nan
from mpiproj.kernels.rebuild import apply_jacobian
from mpiproj.parallel.threads import run_threads
from mpiproj.solve.routes import PER_THREAD
from mpiproj.torch.operators import kernels_can_read, make_set, project_by_kernels

_plain_set = functools.lru_cache(64)(make_set)
"""A set that is used again has its parameters ready."""


def _jacobian_by_kernels(v: Tensor, taus: Tensor, g: Tensor, magnitudes: bool, at_most: bool) -> Tensor:
    """The product of a plain set's Jacobian at v with g."""
    length = v.shape[-1]
    v_rows = v.detach().contiguous().numpy().reshape(-1, length)
    g_rows = g.detach().contiguous().numpy().reshape(-1, length)
    row_taus = np.asarray(taus.numpy().ravel(), np.float64)
    out = np.empty_like(v_rows)

    def work(rows: slice, thread: int) -> None:
        apply_jacobian(v_rows[rows], row_taus[rows], g_rows[rows], magnitudes, at_most, out[rows])

    worthwhile_threads = v_rows.size // (4 * PER_THREAD)
    threads = max(min(torch.get_num_threads(), len(v_rows), worthwhile_threads), 1)
    tasks = [[slice(*share(len(v_rows), thread, threads))] for thread in range(threads)]
    run_threads(work, tasks)
    return torch.from_numpy(out.reshape(v.shape))


def _jacobian_by_torch(v: Tensor, taus: Tensor, g: Tensor, magnitudes: bool, at_most: bool) -> Tensor:
    """As `_jacobian_by_kernels`: g on the free entries, less its part along the sum's normal."""
    v = v.detach()  # the Jacobian is piecewise constant, so it has no derivative of its own
    binds = (taus != 0) | (not at_most)
    normal = torch.where(binds & not_nan(v), v.sign(), 0)
    free = (v.abs() > 0) | (~binds & magnitudes)  # inside a ball even the zeros are free
    g = torch.where(free, g, 0)
    along_normal = (normal * g).sum(-1, keepdim=True)
    normal_squared = normal.abs().sum(-1, keepdim=True).clamp(min=1)
    return g - normal * (along_normal / normal_squared)


def _has_tangent(g: Tensor) -> bool:
    return torch.autograd.forward_ad.unpack_dual(g).tangent is not None


def _jacobian_product(ctx: Any, g: Tensor) -> Tensor:
    """The Jacobian is its own transpose, so g may be a gradient or a tangent."""
    (v,) = ctx.saved_tensors
    # A product that is itself to be differentiated or batched has to be made of PyTorch's own operations.
    if (
        not kernels_can_read(g)
        or torch.is_grad_enabled()
        or torch._C._functorch.is_legacy_batchedtensor(g)
        or _has_tangent(g)
    ):
        return _jacobian_by_torch(v, ctx.taus, g, ctx.magnitudes, ctx.at_most)
    return _jacobian_by_kernels(v, ctx.taus, g, ctx.magnitudes, ctx.at_most)


class Project(torch.autograd.Function):
    """The projection of rows onto a set with no weights, bounds or centre, with derivatives in d alone."""

    @staticmethod
    def forward(ctx: Any, d: Tensor, radius: float, magnitudes: bool, at_most: bool) -> Tensor:
        v, taus = project_by_kernels(d, _plain_set(magnitudes, at_most, radius))
        ctx.taus = taus
        ctx.magnitudes = magnitudes
        ctx.at_most = at_most
        ctx.save_for_backward(v)
        ctx.save_for_forward(v)
        return v

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple:
        return _jacobian_product(ctx, gradient), None, None, None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, *_: Any) -> Tensor:
        return _jacobian_product(ctx, tangent)
