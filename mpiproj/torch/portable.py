"""A plain set by PyTorch's standard operators alone, so that an exported model runs without this package."""

import math

import torch
from torch import Tensor

_CORRECTIONS = 2
"""Newton steps after the sort, whose running sums lose digits on a long vector. They also carry the derivatives."""


def is_exporting() -> bool:
    """Whether the operations are being recorded for a file: by `torch.export`, `torch.jit.trace` or for ONNX."""
    # Before version 2.7, PyTorch does not tell `torch.export` from `torch.compile`.
    return torch.jit.is_tracing() or (
        hasattr(torch.compiler, "is_exporting") and torch.compiler.is_exporting()
    )


def _count(is_true: Tensor, like: Tensor) -> Tensor:
    return is_true.to(like.dtype).sum(-1, keepdim=True)


def _onto_simplex(d: Tensor, radius: Tensor) -> Tensor:
    # Measured from the top entry, tau is no larger than the radius, and so costs the result no digits.
    shifted = d - d.detach().amax(-1, keepdim=True)
    descending = shifted.detach().sort(-1, descending=True).values
    ranks = torch.ones_like(descending).cumsum(-1)
    # The sum meets the radius at each of these if just so many entries are active. The largest is the true one.
    taus = (descending.cumsum(-1) - radius.detach()) / ranks
    shifted = shifted - taus.amax(-1, keepdim=True)

    for _ in range(_CORRECTIONS):
        excess = shifted.relu().sum(-1, keepdim=True) - radius
        shifted = shifted - excess / _count(shifted > 0, like=d).clamp(min=1)
    return shifted.relu()


def project_by_sorting(d: Tensor, radius: Tensor, magnitudes: bool, at_most: bool) -> Tensor:
    """The projection of each row, or NaN for one that has none. The radius has length 1 along the last axis."""
    # A runtime's sort and maximum may treat a NaN in any way, so bad rows are found first and zeros stand in.
    entries = d.abs() if magnitudes else d
    is_valid = (_count(~(entries < math.inf), like=d) == 0) & (radius >= 0) & (radius < math.inf)
    is_all_masked = _count(entries > -math.inf, like=d) == 0
    if not at_most:
        is_valid = is_valid & ~is_all_masked
    # In float32 the running sum of 10,000 entries that lie far under the top one would already be wrong.
    entries = torch.where(is_valid & ~is_all_masked, entries, 0.0).double()
    radius = torch.where(is_valid, radius, 0.0).double()

    v = _onto_simplex(entries, radius).to(d.dtype)
    if magnitudes:
        v = v * d.sign()
    if at_most:
        is_inside = entries.relu().sum(-1, keepdim=True) <= radius
        v = torch.where(is_inside, d if magnitudes else d.relu(), v)
    return torch.where(is_valid, v, math.nan)
