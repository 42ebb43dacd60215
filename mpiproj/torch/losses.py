"""The sparsemax loss of each row, in two ways.

Both take scores with the classes last. `classes` and `is_counted` have a last axis of length 1, as the losses have. A
row that is not counted has the class 0 and no loss, whatever its scores are. `sparsemax` is an argument, as
its module imports this one.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mpiproj.torch.operators import is_bare

RowFunction = Callable[[Tensor], Tensor]


def losses_by_torch(scores: Tensor, classes: Tensor, is_counted: Tensor, sparsemax: RowFunction) -> Tensor:
    """By operations that PyTorch can trace, transform and differentiate to any order."""
    scores = torch.where(is_counted, scores, 0)
    p = sparsemax(scores)
    target_score = scores.gather(-1, classes)

    # The loss is ``sum(p * (scores - p / 2)) + 1/2 - target_score``. As p sums to 1, the scores may be shifted.
    # Margins are taken from the top score, where they are under 1, so a target far below it costs them no digit.
    top = scores.detach().amax(-1, keepdim=True)
    margins = torch.where(p > 0, scores - top, 0)
    target_gap = torch.where(top.isfinite(), top - target_score, 0)
    losses = (p * (margins - p / 2)).sum(-1, keepdim=True) + 0.5 + target_gap
    # PyTorch has refused a negative class by now, but ONNX counts it from the end.
    losses = torch.where(classes >= 0, losses, math.nan)
    return torch.where(is_counted, losses, 0)


class QuickLosses(torch.autograd.Function):
    """For scores that the kernels can read now. It writes one array like them on the way forward, and one back."""

    @staticmethod
    def forward(
        ctx: Any, scores: Tensor, classes: Tensor, is_counted: Tensor, sparsemax: RowFunction
    ) -> Tensor:
        # The loss is ``||p - one_hot||^2 / 2``, plus however far the target's score is under tau.
        p = sparsemax(scores)
        top_p = p.amax(-1, keepdim=True)
        below_top = scores.amax(-1, keepdim=True) - scores.gather(-1, classes)
        below_tau = (below_top - top_p).clamp(min=0)
        residual = p.scatter_(-1, classes, p.gather(-1, classes) - 1)
        losses = torch.linalg.vector_norm(residual, dim=-1, keepdim=True).square() / 2 + below_tau

        has_gradient = is_counted & ~top_p.isnan()
        residual.numpy()[~has_gradient.numpy()[..., 0]] = 0
        ctx.save_for_backward(scores, classes, is_counted, has_gradient, residual)
        ctx.sparsemax = sparsemax
        return torch.where(is_counted, losses, 0)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple:
        scores, classes, is_counted, has_gradient, residual = ctx.saved_tensors
        gradient = torch.where(has_gradient, gradient, 0)  # that of a mean over no rows is infinite
        if torch.is_grad_enabled():  # the gradient is itself to be differentiated
            losses = losses_by_torch(scores, classes, is_counted, ctx.sparsemax)
            [of_scores] = torch.autograd.grad(losses, scores, gradient, create_graph=True)
        elif is_bare(gradient):
            # NumPy asks the system for huge pages, which a large array is several times quicker to fill.
            with np.errstate(all="ignore"):
                of_scores = torch.from_numpy(np.multiply(residual.numpy(), gradient.numpy()))
        else:
            of_scores = residual * gradient
        return of_scores, None, None, None
