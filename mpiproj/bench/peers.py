"""Other ways to project onto a simplex, for comparison: NumPy's recipe, and the packages that are installed."""

import contextlib
import importlib
import warnings
from collections.abc import Callable, Iterator, Mapping
from types import ModuleType

import numpy as np
from numpy.typing import NDArray


def numpy_recipe(d: NDArray, radius: float = 1.0) -> NDArray:
    """The usual NumPy code, along the last axis: sort, cumsum, maximum."""
    pivots = (np.cumsum(np.sort(d)[..., ::-1], axis=-1) - radius) / np.arange(1, d.shape[-1] + 1)
    return np.maximum(d - pivots.max(axis=-1, keepdims=True), 0)


class PeerError(Exception):
    """Another package failed on its own. The message is a note for the reader of the benchmark."""


@contextlib.contextmanager
def blaming(name: str) -> Iterator[None]:
    """Turn any error into a `PeerError`. No code of ours may run inside, or its faults would be hidden."""
    try:
        yield
    except Exception as error:
        raise PeerError(f"{name} is left out: {type(error).__name__}: {error}") from error


Peer = Callable[..., NDArray]


_Adapter = Callable[[ModuleType], Peer]
"""Makes a peer from its package's module."""


def _working_peers(adapters: Mapping[str, tuple[str, _Adapter]], *arguments: float) -> dict[str, Peer]:
    """The peers that get through a small call with these arguments, from each one's module name and adapter.

    A warning names each that is installed and does not.
    """
    peers = {}
    for name, (module, adapt) in adapters.items():
        try:
            with blaming(name):
                peer = adapt(importlib.import_module(module))
                peer(np.array([1.0, 0.5, 0.25, -1.0]), *arguments)
            peers[name] = peer
        except PeerError as error:
            # A peer that is there, but lacks a package that it needs, is broken and not absent.
            package = module.partition(".")[0]
            cause = error.__cause__
            is_absent = isinstance(cause, ModuleNotFoundError) and cause.name == package
            if not is_absent:
                warnings.warn(str(error), stacklevel=1)
    return peers


def _pot(utils: ModuleType) -> Peer:
    return utils.proj_simplex


def _optax(optax: ModuleType) -> Peer:
    jax = importlib.import_module("jax")
    jax.config.update("jax_enable_x64", True)
    compiled = jax.jit(optax.projections.projection_simplex)
    return lambda d, radius: np.asarray(compiled(d, radius))


def _fastprox(fastprox: ModuleType) -> Peer:
    return lambda d, radius: fastprox.project_simplex(d, radius, threads=1)


def _capped_pyproximal(projection: ModuleType) -> Peer:
    box = projection.HyperPlaneBoxProj
    return lambda d, radius, upper: box(np.ones(d.size), radius, 0, upper, xtol=1e-12)(d)


def _capped_fastprox(fastprox: ModuleType) -> Peer:
    hyperplane = fastprox.project_hyperplane
    return lambda d, radius, upper: hyperplane(d, np.ones(d.size), radius, 0.0, upper, threads=1)


def simplex_peers() -> dict[str, Callable[[NDArray, float], NDArray]]:
    """Functions of a vector and a radius, by name."""
    adapters = {
        "POT": ("ot.utils", _pot),
        "optax": ("optax", _optax),
        "fastprox": ("fastprox", _fastprox),
    }
    return {"NumPy": numpy_recipe, **_working_peers(adapters, 1.0)}


def capped_peers() -> dict[str, Callable[[NDArray, float, float], NDArray]]:
    """Functions of a vector, a radius and an upper bound, by name."""
    adapters = {
        "pyproximal": ("pyproximal.projection", _capped_pyproximal),
        "fastprox": ("fastprox", _capped_fastprox),
    }
    return _working_peers(adapters, 1.0, 0.5)
