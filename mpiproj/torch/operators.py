"""The two operators through which PyTorch reaches the solvers.

`solve` takes any set, on any device and under any tracing, which does not look into it. It gives only values;
`frameworks.derivatives` adds their derivatives. `Project` is a quicker way for a plain set whose radius is a number,
on a tensor that the kernels can read now. Its Jacobian is one kernel.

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
from mpiproj.frameworks.operands import Framework, Operands, map_operands, not_nan
from mpiproj.kernels.rebuild import apply_jacobian
from mpiproj.parallel.threads import run_threads
from mpiproj.projection import project_rows
from mpiproj.sets.base import ConvexSet
from mpiproj.sets.capped import CappedSimplex
from mpiproj.sets.l1_ball import L1Ball
from mpiproj.sets.simplex import Simplex
from mpiproj.solve.routes import PER_THREAD


def _while_loop(condition: Callable, body: Callable, state: Any) -> Any:
    while condition(state):
        state = body(state)
    return state


def _no_barrier(tensor: Tensor) -> Tensor:
    """The array-level solver runs inside `solve`, where no compiler rearranges it."""
    return tensor


TORCH = Framework(xp=torch, stop_gradient=Tensor.detach, while_loop=_while_loop, barrier=_no_barrier)


# The kernels, on tensors


def on_kernels(tensor: Tensor) -> bool:
    """Whether the kernels serve this tensor's device."""
    return tensor.device.type == "cpu"


def kernels_can_read(tensor: Tensor) -> bool:
    """Whether the kernels can read this tensor now, and no tracing or transform is following it."""
    if torch.compiler.is_compiling() or torch.jit.is_tracing():
        return False
    if type(tensor) not in (Tensor, torch.nn.Parameter):  # another subclass may have no memory
        return False
    return (
        on_kernels(tensor)
        and not torch._C._are_functorch_transforms_active()
        and not torch._C._len_torch_dispatch_stack()
    )


def _make_set(magnitudes: bool, at_most: bool, radius: Any, **per_entry: Any) -> ConvexSet:
    if magnitudes:
        return L1Ball(radius, **per_entry)
    if "upper" in per_entry:
        return CappedSimplex(radius, at_most=at_most, **per_entry)
    return Simplex(radius, at_most=at_most, **per_entry)


_plain_set = functools.lru_cache(64)(_make_set)
"""A set that is used again has its parameters ready."""


def _project_by_kernels(d: Tensor, onto: ConvexSet) -> tuple[Tensor, Tensor]:
    """The projection of each row, and its tau in float64, with a last axis of length 1."""
    array = d.detach().contiguous().numpy()
    threads = torch.get_num_threads()
    if not array.size:
        return d.new_empty(d.shape), d.new_empty((*d.shape[:-1], 1), dtype=torch.float64)
    try:
        taus, v = project_rows(array, onto, threads)
    except InputError:
        # As in softmax, an infinite score spoils only its own vector. A NaN in its place does just that.
        bad = array == np.inf if onto._description.takes_minus_infinity else np.isinf(array)
        if not bad.any():
            raise
        taus, v = project_rows(np.where(bad, np.nan, array), onto, threads)
    return torch.from_numpy(v), torch.from_numpy(taus[..., None])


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


# Any set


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
    """The result and tau. The tensors are the fields of `Operands`, as an operator cannot take a named tuple."""
    if not on_kernels(d):
        operands = Operands(d, radius, weights, lower, upper, center)
        operands = map_operands(lambda tensor: tensor.to(d.dtype), operands)
        v, taus = newton.solve(TORCH, operands, magnitudes, at_most)
        return v.contiguous(), taus.contiguous()

    per_entry = {}
    for name, tensor in (("weights", weights), ("lower", lower), ("upper", upper), ("center", center)):
        if tensor is not None:
            array = tensor.detach().numpy()
            per_entry[name] = array.item() if array.size == 1 else array
    radii = radius.detach().numpy()[..., 0]
    v, taus = _project_by_kernels(d, _make_set(magnitudes, at_most, radii, **per_entry))
    return v, taus.to(d.dtype)


@solve.register_fake
def _solve_shapes(d: Tensor, *_: Any) -> tuple[Tensor, Tensor]:
    return d.new_empty(d.shape), d.new_empty((*d.shape[:-1], 1))


def _batch_first(argument: Any, batch_dim: int | None) -> Any:
    """A tensor with `vmap`'s dimension first, at length 1 if it has none. Any other argument stays as it is."""
    if not isinstance(argument, Tensor):
        return argument
    if batch_dim is None:
        return argument[None]
    return argument.movedim(batch_dim, 0)


@solve.register_vmap
def _solve_batch(info: Any, batch_dims: tuple, *arguments: Any) -> Any:
    """`vmap`'s dimension is one more that counts the vectors. Both results have it first."""
    d, *others = [_batch_first(argument, dim) for argument, dim in zip(arguments, batch_dims, strict=True)]
    d = d.expand(info.batch_size, *d.shape[1:])  # the parameters broadcast to d, but not d to them
    return solve(d, *others), (0, 0)


# A plain set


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
        v, taus = _project_by_kernels(d, _plain_set(magnitudes, at_most, radius))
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
