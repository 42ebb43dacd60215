"""Differentiable projections for PyTorch, and sparsemax."""

from mpiproj.errors import require as _require

_require("torch", "mpiproj.torch")

from mpiproj.torch.functions import Sparsemax, project, sparsemax, sparsemax_loss  # noqa: E402

__all__ = ["Sparsemax", "project", "sparsemax", "sparsemax_loss"]
