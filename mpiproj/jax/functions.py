"""The public functions for JAX."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from mpiproj.errors import InputError
from mpiproj.frameworks.derivatives import with_derivatives
from mpiproj.frameworks.newton import solve
from mpiproj.frameworks.operands import Framework, Layout, Rows, differentiable
from mpiproj.projection import UNIT_SIMPLEX
from mpiproj.sets.base import ConvexSet

_JAX = Framework(jnp, jax.lax.stop_gradient, jax.lax.while_loop, jax.lax.optimization_barrier)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _project_rows(magnitudes: bool, at_most: bool, rows: Rows) -> Any:
    return solve(_JAX, rows, magnitudes, at_most)[0]


@_project_rows.defjvp
def _project_tangents(magnitudes: bool, at_most: bool, primals: tuple[Rows], tangents: tuple[Rows]) -> Any:
    v, tau = solve(_JAX, jax.lax.stop_gradient(primals[0]), magnitudes, at_most)
    return jax.jvp(lambda rows: with_derivatives(_JAX, rows, v, tau, magnitudes, at_most), primals, tangents)


_compiled = jax.jit(_project_rows, static_argnums=(0, 1))


def project(d: Any, onto: ConvexSet = UNIT_SIMPLEX, *, axis: Any = None) -> Any:
    """Find the point of a set that is nearest to d, with derivatives in d and in the set's parameters.

    Parameters
    ----------
    d : array or pytree
        A pytree's leaves make one vector, and its set's parameters must be scalars.
    onto : Simplex, CappedSimplex or L1Ball, default ``Simplex()``
        Its radius, weights, bounds and centre may be traced.
    axis : int or tuple of int, optional
        As for `mpiproj.project`.

    Returns
    -------
    array or pytree
        Like d, in its type; half precision is computed in float32. A vector that has no projection, or whose entries
        or parameters are bad, gives NaN.

    Examples
    --------
    >>> import jax, jax.numpy as jnp
    >>> import mpiproj.jax
    >>> mpiproj.jax.project({"a": jnp.array([1.0, -2.0]), "b": jnp.array(0.5)})
    {'a': Array([0.75, 0.  ], dtype=float32), 'b': Array(0.25, dtype=float32)}
    >>> jax.grad(lambda r: mpiproj.jax.project(jnp.array([1.0, 0.5]), mpiproj.Simplex(r))[0])(1.0).item()
    0.5
    """
    description = differentiable(onto)
    if _is_tree(d):
        if axis is not None or any(
            _is_tree(each) or jnp.ndim(each) for each in description.per_entry.values() if each is not None
        ):
            raise InputError("a pytree is one vector, so it takes no axis, and only scalar parameters")
        flat, unravel = ravel_pytree(jax.tree_util.tree_map(_floats, d))
        return unravel(project(flat, onto))
    d = _floats(d)
    dtype, layout = jnp.promote_types(d.dtype, jnp.float32), Layout(jnp, d.shape, axis)
    rows = layout.rows(d.astype(dtype), description, lambda value: _floats(value).astype(dtype))
    return layout.restore(_compiled(description.magnitudes, description.at_most, rows)).astype(d.dtype)


def _is_tree(value: Any) -> bool:
    return not jax.tree_util.treedef_is_leaf(jax.tree_util.tree_structure(value))


def _floats(value: Any) -> Any:
    array = jnp.asarray(value)
    if jnp.iscomplexobj(array):
        raise InputError("mpiproj.jax takes real arrays, not complex ones")
    return array if jnp.issubdtype(array.dtype, jnp.floating) else array.astype(float)


def sparsemax(x: Any, axis: Any = -1) -> Any:
    """Turn scores into probabilities as softmax does, but with exact zeros: project them onto the unit simplex.

    Parameters
    ----------
    x : array
        An entry of ``-inf`` is masked.
    axis : int or tuple of int, default -1
        The axis of the classes.

    Returns
    -------
    array

    Examples
    --------
    >>> import jax.numpy as jnp
    >>> from mpiproj.jax import sparsemax
    >>> sparsemax(jnp.array([1.0, 0.5, -1.0]))
    Array([0.75, 0.25, 0.  ], dtype=float32)
    """
    return project(jnp.asarray(x), axis=axis)
