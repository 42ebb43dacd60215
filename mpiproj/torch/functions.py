"""The public functions for PyTorch."""

from typing import Any

import torch
from torch import Tensor

from mpiproj.errors import InputError
from mpiproj.frameworks.derivatives import with_derivatives
from mpiproj.frameworks.operands import LastAxisLayout, describe_differentiable, map_operands
from mpiproj.projection import UNIT_SIMPLEX
from mpiproj.sets.base import ConvexSet
from mpiproj.torch.operators import TORCH, kernels_can_read, solve
from mpiproj.torch.plain import Project


def _in_working_type(d: Tensor) -> Tensor:
    """d itself if it is float32 or float64. Narrower floats become float32, and integers the default type."""
    if not isinstance(d, Tensor) or d.is_complex():
        raise InputError("mpiproj.torch takes real tensors; for arrays, use mpiproj.project")
    if d.dtype in (torch.float32, torch.float64):
        return d
    return d.float() if d.is_floating_point() else d.to(torch.get_default_dtype())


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
    magnitudes = description.magnitudes
    at_most = description.at_most
    x = _in_working_type(d)
    layout = LastAxisLayout(torch, tuple(x.shape), dim)

    is_plain = description.is_plain(description.per_entry["weights"] is not None)
    if is_plain and isinstance(description.radius, (int, float)) and kernels_can_read(x):
        v = Project.apply(layout.to_rows(x), float(description.radius), magnitudes, at_most)
    else:

        def as_tensor(parameter: Any) -> Tensor:
            return torch.as_tensor(parameter, dtype=x.dtype, device=x.device)

        operands = layout.operands(x, description, as_tensor)
        constants = map_operands(Tensor.detach, operands)
        v, taus = solve(*constants, magnitudes, at_most)
        v = with_derivatives(TORCH, operands, v, taus, magnitudes, at_most)

    v = layout.from_rows(v).contiguous()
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
    scores = _in_working_type(x)
    class_dim = min(x.ndim - 1, 1)
    scores = scores.movedim(class_dim, -1)
    if not isinstance(target, Tensor):
        raise InputError(f"target must be a tensor, not {type(target).__name__}")
    if target.is_floating_point() or target.shape != scores.shape[:-1]:
        raise InputError(
            f"target must be integers of shape {tuple(scores.shape[:-1])}, not {target.dtype} {tuple(target.shape)}"
        )

    # An ignored target may be no class at all, and its scores may be NaN. Zeros stand in for both.
    classes = target.long()[..., None]
    is_counted = classes != ignore_index
    scores = torch.where(is_counted, scores, 0)
    p = sparsemax(scores)
    target_score = scores.gather(-1, torch.where(is_counted, classes, 0))

    # The loss is ``sum(p * (scores - p / 2)) + 1/2 - target_score``. As p sums to 1, the scores may be shifted.
    # Margins are taken from the top score, where they are under 1, so a target far below it costs them no digit.
    top = scores.detach().amax(-1, keepdim=True)
    margins = torch.where(p > 0, scores - top, 0)
    target_gap = torch.where(top.isfinite(), top - target_score, 0)
    losses = (p * (margins - p / 2)).sum(-1, keepdim=True) + 0.5 + target_gap
    losses = torch.where(is_counted, losses, 0).squeeze(-1)

    if reduction != "none":
        total = losses.sum()
        divisor = is_counted.sum() if reduction == "mean" else 1
        losses = total / divisor
    is_autocast = x.device.type != "meta" and torch.is_autocast_enabled(x.device.type)
    if x.is_floating_point() and not is_autocast:
        return losses.to(x.dtype)
    return losses
