"""Differentiable projections for JAX. They are plain ``jax.numpy``, so they trace, export and run on any device."""

from mpiproj.errors import require as _require

_require("jax", "mpiproj.jax")

from mpiproj.jax.functions import project, sparsemax  # noqa: E402

__all__ = ["project", "sparsemax"]
