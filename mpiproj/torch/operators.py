"""The operator through which PyTorch reaches the solvers for any set, on any device and under any tracing.

Tracing does not look into it. It gives only values; `frameworks.derivatives` adds their derivatives. Tensors on the CPU
go to the kernels with no copy. Any other stays on its device, and takes the array-level solver.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from mpiproj.errors import InputError
from mpiproj.frameworks import newton
from mpiproj.frameworks.operands import Framework, Operands, map_operands, unmask_pinned
from mpiproj.projection import project_rows
from mpiproj.sets.base import ConvexSet
from mpiproj.sets.capped import CappedSimplex
from mpiproj.sets.l1_ball import L1Ball
from mpiproj.sets.simplex import Simplex


def _while_loop(condition: Callable, body: Callable, state: Any) -> Any:
    while condition(state):
        state = body(state)
    return state


def _no_barrier(tensor: Tensor) -> Tensor:
    """The array-level solver runs inside the operator, where no compiler rearranges it."""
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


def has_tangent(tensor: Tensor) -> bool:
    return torch.autograd.forward_ad.unpack_dual(tensor).tangent is not None


def is_bare(gradient: Tensor) -> bool:
    """Whether NumPy may work on a gradient or a tangent. One that is differentiated or batched needs PyTorch."""
    return (
        kernels_can_read(gradient)
        and not torch.is_grad_enabled()
        and not torch._C._functorch.is_legacy_batchedtensor(gradient)
        and not has_tangent(gradient)
    )


def make_set(magnitudes: bool, at_most: bool, radius: Any, **per_entry: Any) -> ConvexSet:
    if magnitudes:
        return L1Ball(radius, **per_entry)
    if "upper" in per_entry:
        return CappedSimplex(radius, at_most=at_most, **per_entry)
    return Simplex(radius, at_most=at_most, **per_entry)


def project_by_kernels(d: Tensor, onto: ConvexSet, radii: NDArray | None = None) -> tuple[Tensor, Tensor]:
    """The projection of each row, and its tau in float64, with a last axis of length 1. See `project_rows`."""
    array = d.detach().contiguous().numpy()
    threads = torch.get_num_threads()
    if not array.size:
        return d.new_empty(d.shape), d.new_empty((*d.shape[:-1], 1), dtype=torch.float64)
    try:
        taus, v = project_rows(array, onto, threads, radii)
    except InputError:
        # As in softmax, an infinite score spoils only its own vector. A NaN in its place does just that.
        bad = array == np.inf if onto._description.takes_minus_infinity else np.isinf(array)
        if not bad.any():
            raise
        taus, v = project_rows(np.where(bad, np.nan, array), onto, threads, radii)
    return torch.from_numpy(v), torch.from_numpy(taus[..., None])


# The operator

_NAME = "mpiproj::project"


def _solve(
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
    operands = Operands(d, radius, weights, lower, upper, center)
    if not on_kernels(d):
        operands = map_operands(lambda tensor: tensor.to(d.dtype), operands)
        v, taus = newton.solve(TORCH, operands, magnitudes, at_most)
        return v.contiguous(), taus.contiguous()

    per_entry = {}
    for name, tensor in (("weights", weights), ("lower", lower), ("upper", upper), ("center", center)):
        if tensor is not None:
            array = tensor.detach().numpy()
            per_entry[name] = array.item() if array.size == 1 else array
    radii = radius.detach().numpy()[..., 0]
    onto = make_set(magnitudes, at_most, radii, **per_entry)
    v, taus = project_by_kernels(unmask_pinned(torch, operands, magnitudes), onto)
    return v, taus.to(d.dtype)


# The array-level solver waits for its device at each step, which a CUDA graph cannot record. PyTorch has had a tag for
# that since version 2.8.
_TAGS = [
    getattr(torch.Tag, name) for name in ("pt2_compliant_tag", "cudagraph_unsafe") if hasattr(torch.Tag, name)
]

torch.library.define(_NAME, torch.library.infer_schema(_solve, mutates_args=()), tags=_TAGS)
torch.library.impl(_NAME, "CompositeExplicitAutograd", _solve)
solve = torch.ops.mpiproj.project.default


@torch.library.register_fake(_NAME)
def _solve_shapes(d: Tensor, *_: Any) -> tuple[Tensor, Tensor]:
    return d.new_empty(d.shape), d.new_empty((*d.shape[:-1], 1))


def _batch_first(argument: Any, batch_dim: int | None) -> Any:
    """A tensor with `vmap`'s dimension first, at length 1 if it has none. Any other argument stays as it is."""
    if not isinstance(argument, Tensor):
        return argument
    if batch_dim is None:
        return argument[None]
    return argument.movedim(batch_dim, 0)


@torch.library.register_vmap(_NAME)
def _solve_batch(info: Any, batch_dims: tuple, *arguments: Any) -> Any:
    """`vmap`'s dimension is one more that counts the vectors. Both results have it first."""
    d, *others = [_batch_first(argument, dim) for argument, dim in zip(arguments, batch_dims, strict=True)]
    d = d.expand(info.batch_size, *d.shape[1:])  # the parameters broadcast to d, but not d to them
    return solve(d, *others), (0, 0)
