"""The quick way for a plain set, on a tensor that the kernels can read now. Its Jacobian is one kernel."""

import functools
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from mpiproj.arrays.blocks import share
from mpiproj.frameworks.operands import not_nan
from mpiproj.kernels.rebuild import apply_jacobian
from mpiproj.parallel.threads import run_threads
from mpiproj.solve.routes import PER_THREAD
from mpiproj.torch.operators import is_bare, make_set, project_by_kernels

_plain_set = functools.lru_cache(64)(make_set)
"""A set that is used again has its parameters ready."""


def _jacobian_by_kernels(ctx: Any, g: Tensor) -> tuple[Tensor, NDArray]:
    """The products of g with the Jacobian in d, and with each row's derivative in its radius."""
    (v,) = ctx.saved_tensors
    length = v.shape[-1]
    v_rows = v.detach().contiguous().numpy().reshape(-1, length)
    g_rows = g.detach().contiguous().numpy().reshape(-1, length)
    row_taus = np.asarray(ctx.taus.numpy().ravel(), np.float64)
    out = np.empty_like(v_rows)
    of_radii = np.empty(len(v_rows), out.dtype)

    def work(rows: slice, thread: int) -> None:
        apply_jacobian(
            v_rows[rows], row_taus[rows], g_rows[rows], ctx.magnitudes, ctx.at_most, out[rows], of_radii[rows]
        )

    worthwhile_threads = v_rows.size // (4 * PER_THREAD)
    threads = max(min(torch.get_num_threads(), len(v_rows), worthwhile_threads), 1)
    tasks = [[slice(*share(len(v_rows), thread, threads))] for thread in range(threads)]
    run_threads(work, tasks)
    return torch.from_numpy(out.reshape(v.shape)), of_radii.reshape(v.shape[:-1])


def _jacobian_by_torch(ctx: Any, g: Tensor, radius_change: Any = 0) -> tuple[Tensor, Tensor]:
    """As `_jacobian_by_kernels`: g on the free entries, less its part along the sum's normal.

    The first product gains a change of the radius, which the free entries share.
    """
    (v,) = ctx.saved_tensors
    v = v.detach()  # the Jacobian is piecewise constant, so it has no derivative of its own
    binds = (ctx.taus != 0) | (not ctx.at_most)
    normal = torch.where(binds & not_nan(v), v.sign(), 0)
    free = (v.abs() > 0) | (~binds & ctx.magnitudes)  # inside a ball even the zeros are free
    g = torch.where(free, g, 0)
    normal_squared = normal.abs().sum(-1).clamp(min=1)
    along_normal = ((normal * g).sum(-1) - radius_change) / normal_squared
    return g - normal * along_normal[..., None], along_normal


def _as_radii(radius: Tensor, batch_shape: tuple[int, ...]) -> NDArray:
    """One for each row, or one for all."""
    given = radius.detach().numpy()
    radii = np.empty(batch_shape if given.size > 1 else given.shape)
    radii[...] = given
    return radii.ravel()


class Project(torch.autograd.Function):
    """The projection of rows onto a set with no weights, bounds or centre.

    The radius is a number, or a tensor of d's type that broadcasts to the rows.
    """

    @staticmethod
    def forward(ctx: Any, d: Tensor, radius: Any, magnitudes: bool, at_most: bool) -> Tensor:
        if isinstance(radius, Tensor):
            unit_set = _plain_set(magnitudes, at_most, 1.0)
            v, taus = project_by_kernels(d, unit_set, _as_radii(radius, d.shape[:-1]))
        else:
            v, taus = project_by_kernels(d, _plain_set(magnitudes, at_most, radius))
        ctx.taus = taus
        ctx.magnitudes = magnitudes
        ctx.at_most = at_most
        ctx.save_for_backward(v)
        ctx.save_for_forward(v)
        return v

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple:
        # The Jacobian in d is its own transpose.
        jacobian = _jacobian_by_kernels if is_bare(gradient) else _jacobian_by_torch
        of_d, of_radii = jacobian(ctx, gradient)
        # PyTorch adds up the rows that share a radius.
        return of_d, torch.as_tensor(of_radii) if ctx.needs_input_grad[1] else None, None, None

    @staticmethod
    def jvp(ctx: Any, d_change: Tensor, radius_change: Tensor | None, *_: Any) -> Tensor:
        v_change, _ = _jacobian_by_torch(ctx, d_change, 0 if radius_change is None else radius_change)
        return v_change
