"""Other ways to project onto a simplex, for comparison: NumPy's recipe, and the packages that are installed."""

import contextlib
import importlib
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray


def recipe(d: NDArray, radius: float = 1.0) -> NDArray:
    """The usual NumPy code, along the last axis: sort, cumsum, maximum."""
    pivots = (np.cumsum(np.sort(d)[..., ::-1], axis=-1) - radius) / np.arange(1, d.shape[-1] + 1)
    return np.maximum(d - pivots.max(axis=-1, keepdims=True), 0)


def simplex_peers() -> dict[str, Callable[[NDArray, float], NDArray]]:
    """Functions of a vector and a radius, by name."""
    peers: dict[str, Callable[[NDArray, float], NDArray]] = {"NumPy": recipe}
    with contextlib.suppress(ImportError):
        peers["POT"] = importlib.import_module("ot.utils").proj_simplex
    with contextlib.suppress(ImportError):
        jax, optax = importlib.import_module("jax"), importlib.import_module("optax")
        jax.config.update("jax_enable_x64", True)
        compiled = jax.jit(optax.projections.projection_simplex)
        peers["optax"] = lambda d, radius: np.asarray(compiled(d, radius))
    with contextlib.suppress(ImportError):
        fastprox = importlib.import_module("fastprox")
        peers["fastprox"] = lambda d, radius: fastprox.project_simplex(d, radius, threads=1)
    return peers


def capped_peers() -> dict[str, Callable[[NDArray, float, float], NDArray]]:
    """Functions of a vector, a radius and an upper bound, by name."""
    peers: dict[str, Callable[[NDArray, float, float], NDArray]] = {}
    with contextlib.suppress(ImportError):
        box = importlib.import_module("pyproximal.projection").HyperPlaneBoxProj
        peers["pyproximal"] = lambda d, radius, upper: box(np.ones(d.size), radius, 0, upper, xtol=1e-12)(d)
    with contextlib.suppress(ImportError):
        fastprox = importlib.import_module("fastprox")
        peers["fastprox"] = lambda d, radius, upper: fastprox.project_hyperplane(
            d, np.ones(d.size), radius, 0.0, upper, threads=1
        )
    return peers
