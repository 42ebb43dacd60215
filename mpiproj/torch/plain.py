"""Autograd for a set with no weights, bounds or centre, whose radius is a number, on tensors that have memory.

Its Jacobian is one kernel, which is its own transpose and has no second derivative.
"""

from typing import Any

import torch
from torch import Tensor

from mpiproj.torch.solving import by_kernels, jacobian_by_kernels, on_kernels, plain_set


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
