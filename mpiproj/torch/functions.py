"""The public functions for PyTorch."""

import functools
from typing import Any

import torch
from torch import Tensor
from torch.fx import Proxy

from mpiproj.errors import InputError
from mpiproj.frameworks.derivatives import with_derivatives
from mpiproj.frameworks.operands import LastAxisLayout, describe_differentiable, map_operands
from mpiproj.projection import UNIT_SIMPLEX
from mpiproj.sets.base import ConvexSet
from mpiproj.sets.description import Description
from mpiproj.torch.losses import QuickLosses, losses_by_torch
from mpiproj.torch.operators import TORCH, has_tangent, kernels_can_read, solve
from mpiproj.torch.plain import Project
from mpiproj.torch.portable import is_exporting, project_by_sorting


def _in_working_type(d: Tensor) -> Tensor:
    """d itself if it is float32 or float64. Narrower floats become float32, and integers the default type."""
    if not isinstance(d, Tensor) or d.is_complex():
        raise InputError("mpiproj.torch takes real tensors; for arrays, use mpiproj.project")
    if d.dtype in (torch.float32, torch.float64):
        return d
    return d.float() if d.is_floating_point() else d.to(torch.get_default_dtype())


def _as_tensor(parameter: Any, like: Tensor) -> Tensor:
    if isinstance(parameter, Tensor):
        return parameter.to(like)
    if isinstance(parameter, (int, float, torch.SymInt, torch.SymFloat)):
        # `torch.compile` keeps a number in a product as a variable. Any other use compiles again for each value.
        return like.new_ones(()) * parameter
    return torch.as_tensor(parameter, dtype=like.dtype, device=like.device)


def _fx_tracer(*arguments: Any) -> Any:
    """The tracer of `torch.fx` that follows any of these, or None. It knows no shapes, so it keeps a call whole."""
    for argument in arguments:
        if isinstance(argument, Proxy):
            return argument.tracer
    return None


def _is_zero(length: int) -> bool:
    """A trace would warn of a branch on a length, so it takes none."""
    return not torch.jit.is_tracing() and length == 0


def _project_rows(x: Tensor, onto: Description, layout: LastAxisLayout) -> Tensor:
    """Choose the way. The result has each vector along the last axis."""
    magnitudes = onto.magnitudes
    at_most = onto.at_most
    is_plain = onto.is_plain(onto.per_entry["weights"] is not None)
    if is_plain and kernels_can_read(x):
        if isinstance(onto.radius, (int, float)):
            return Project.apply(layout.to_rows(x), float(onto.radius), magnitudes, at_most)
        radius = _as_tensor(onto.radius, like=x)
        if kernels_can_read(radius):
            layout.check_radius(radius)
            return Project.apply(layout.to_rows(x), radius, magnitudes, at_most)

    operands = layout.operands(x, onto, functools.partial(_as_tensor, like=x))
    if is_plain and is_exporting():
        return project_by_sorting(operands.d, operands.radius, magnitudes, at_most)
    if torch.onnx.is_in_onnx_export():
        raise InputError("ONNX takes only a simplex or a ball without weights, bounds or a centre")
    v, taus = solve(*map_operands(Tensor.detach, operands), magnitudes, at_most)
    return with_derivatives(TORCH, operands, v, taus, magnitudes, at_most)


def project(d: Tensor, onto: ConvexSet = UNIT_SIMPLEX, *, dim: Any = None) -> Tensor:
    """Find the point of a set that is nearest to d, with derivatives in d and in the set's parameters.

    Parameters
    ----------
    d : Tensor
        On any device.
    onto : Simplex, CappedSimplex or L1Ball, default ``Simplex()``
        Its radius, weights, bounds and centre may be tensors.
    dim : int or tuple of int, optional
        As `axis` is for `mpiproj.project`.

    Returns
    -------
    Tensor
        Like d, in its type; half precision is computed in float32. A vector with a NaN or a bad infinity, or one that
        has no projection, gives NaN.

    Examples
    --------
    >>> import torch
    >>> import mpiproj.torch
    >>> radius = torch.tensor(1.0, requires_grad=True)
    >>> v = mpiproj.torch.project(torch.tensor([1.0, -0.5, 0.1]), mpiproj.L1Ball(radius))
    >>> v.tolist(), torch.autograd.grad(v[0], radius)
    ([0.75, -0.25, 0.0], (tensor(0.5000),))
    """
    description = describe_differentiable(onto)
    if tracer := _fx_tracer(d, description.radius, *description.per_entry.values()):
        return tracer.create_proxy("call_function", project, (d, onto), {"dim": dim})
    x = _in_working_type(d)
    layout = LastAxisLayout(torch, tuple(x.shape), dim)
    v = x.clone() if _is_zero(layout.length) else layout.from_rows(_project_rows(x, description, layout))
    v = v.contiguous()
    if x is not d and d.is_floating_point():
        return v.to(d.dtype)
    return v


def sparsemax(x: Tensor, dim: Any = -1) -> Tensor:
    """Turn scores into probabilities as softmax does, but with exact zeros: project them onto the unit simplex.

    Parameters
    ----------
    x : Tensor
        An entry of ``-inf`` is masked.
    dim : int or tuple of int, default -1
        The dimension of the classes.

    Returns
    -------
    Tensor

    Examples
    --------
    >>> import torch
    >>> from mpiproj.torch import sparsemax
    >>> sparsemax(torch.tensor([1.0, 0.5, -1.0]))
    tensor([0.7500, 0.2500, 0.0000])
    """
    return project(x, dim=dim)


class Sparsemax(torch.nn.Module):
    """`sparsemax` as a layer.

    Parameters
    ----------
    dim : int or tuple of int, default -1
        The dimension of the classes.

    Examples
    --------
    >>> import torch
    >>> from mpiproj.torch import Sparsemax
    >>> Sparsemax(dim=0)(torch.tensor([[1.0], [0.5]]))
    tensor([[0.7500],
            [0.2500]])
    """

    __module__ = "mpiproj.torch"

    def __init__(self, dim: Any = -1) -> None:
        super().__init__()
        self.dim = dim

    def forward(self, x: Tensor) -> Tensor:
        return sparsemax(x, self.dim)

    def extra_repr(self) -> str:
        return f"dim={self.dim}"


def sparsemax_loss(x: Tensor, target: Tensor, *, reduction: str = "mean", ignore_index: int = -100) -> Tensor:
    """The loss that is to sparsemax what cross-entropy is to softmax. Its gradient is ``sparsemax(x) - one_hot``.

    Parameters
    ----------
    x : Tensor
        Scores of shape (classes,), (batch, classes) or (batch, classes, ...).
    target : Tensor of int
        The right classes, shaped like x without that dimension.
    reduction : {"mean", "sum", "none"}, default "mean"
        The mean is over the targets that are not ignored.
    ignore_index : int, default -100
        A target that has no loss and no gradient.

    Returns
    -------
    Tensor
        In x's type; under autocast, at least float32.

    Examples
    --------
    >>> import torch
    >>> from mpiproj.torch import sparsemax_loss
    >>> sparsemax_loss(torch.tensor([[1.0, 0.5], [3.0, 0.0]]), torch.tensor([0, 0]), reduction="none")
    tensor([0.0625, 0.0000])
    """
    if reduction not in ("mean", "sum", "none"):
        raise InputError(f"reduction must be 'mean', 'sum' or 'none', not {reduction!r}")
    if tracer := _fx_tracer(x, target):
        options = {"reduction": reduction, "ignore_index": ignore_index}
        return tracer.create_proxy("call_function", sparsemax_loss, (x, target), options)
    scores = _in_working_type(x)
    class_dim = min(x.ndim - 1, 1)
    scores = scores.movedim(class_dim, -1)
    if _is_zero(scores.shape[-1]):
        raise InputError(f"x has no classes: its shape is {tuple(x.shape)}")
    if not isinstance(target, Tensor):
        raise InputError(f"target must be a tensor, not {type(target).__name__}")
    if target.is_floating_point() or target.shape != scores.shape[:-1]:
        raise InputError(
            f"target must be integers of shape {tuple(scores.shape[:-1])}, not {target.dtype} {tuple(target.shape)}"
        )

    classes = target.long()[..., None]
    is_counted = classes != ignore_index
    classes = torch.where(is_counted, classes, 0)  # an ignored target may be no class at all
    is_quick = kernels_can_read(scores) and not has_tangent(scores)
    losses_of = QuickLosses.apply if is_quick else losses_by_torch
    losses = losses_of(scores, classes, is_counted, sparsemax).squeeze(-1)

    if reduction != "none":
        total = losses.sum()
        divisor = is_counted.sum() if reduction == "mean" else 1
        losses = total / divisor
    is_autocast = x.device.type != "meta" and torch.is_autocast_enabled(x.device.type)
    if x.is_floating_point() and not is_autocast:
        return losses.to(x.dtype)
    return losses
