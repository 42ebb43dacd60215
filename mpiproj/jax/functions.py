"""The public functions for JAX."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from mpiproj.errors import InputError
from mpiproj.frameworks.derivatives import with_derivatives
from mpiproj.frameworks.newton import solve
from mpiproj.frameworks.operands import Array, Framework, LastAxisLayout, Operands, describe_differentiable
from mpiproj.projection import UNIT_SIMPLEX
from mpiproj.sets.base import ConvexSet
from mpiproj.sets.description import Description

_JAX = Framework(
    xp=jnp,
    stop_gradient=jax.lax.stop_gradient,
    while_loop=jax.lax.while_loop,
    barrier=jax.lax.optimization_barrier,
)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _project_rows(magnitudes: bool, at_most: bool, operands: Operands) -> Array:
    v, _ = solve(_JAX, operands, magnitudes, at_most)
    return v


@_project_rows.defjvp
def _project_tangents(
    magnitudes: bool, at_most: bool, primals: tuple[Operands], tangents: tuple[Operands]
) -> tuple[Array, Array]:
    """v and its tangent. The solver's loops are kept from differentiation, which cannot run them in reverse."""
    (operands,) = primals
    v, tau = solve(_JAX, jax.lax.stop_gradient(operands), magnitudes, at_most)

    def near_solution(operands: Operands) -> Array:
        return with_derivatives(_JAX, operands, v, tau, magnitudes, at_most)

    return jax.jvp(near_solution, primals, tangents)


_project_rows_compiled = jax.jit(_project_rows, static_argnums=(0, 1))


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
    description = describe_differentiable(onto)
    if _is_tree(d) and (axis is not None or not all(map(_is_scalar_or_none, description.per_entry.values()))):
        raise InputError("a pytree is one vector, so it takes no axis, and only scalar parameters")
    d = jax.tree.map(_as_floats, d)
    per_entry = {
        name: _as_floats(value) for name, value in description.per_entry.items() if value is not None
    }

    def project_all(d: Any, radius: Array, per_entry: dict[str, Array]) -> Any:
        onto = description._replace(radius=radius, per_entry=per_entry)
        return _project_tree(d, onto) if _is_tree(d) else _project_array(d, onto, axis)

    return _call_leaving_sharding_to_jax(project_all, d, _as_floats(description.radius), per_entry)


def _working_type(*arrays: Array) -> Any:
    """Strict promotion would refuse to work this out."""
    return jnp.float64 if any(array.dtype == jnp.float64 for array in arrays) else jnp.float32


def _project_array(d: Array, onto: Description, axis: Any) -> Array:
    working_type = _working_type(d)
    layout = LastAxisLayout(jnp, d.shape, axis)
    if layout.length == 0:
        return d
    operands = layout.operands(d.astype(working_type), onto, lambda parameter: parameter.astype(working_type))
    v = _project_rows_compiled(onto.magnitudes, onto.at_most, operands)
    return layout.from_rows(v).astype(d.dtype)


@jax.jit
def _join(leaves: list[Array]) -> Array:
    """All entries in one vector. In JAX 0.4, `concatenate` gives wrong values for some sharded arrays."""
    flat = jnp.zeros(sum(leaf.size for leaf in leaves), _working_type(*leaves))
    start = 0
    for leaf in leaves:
        flat = flat.at[start : start + leaf.size].set(leaf.ravel().astype(flat.dtype))
        start += leaf.size
    return flat


def _project_tree(tree: Any, onto: Description) -> Any:
    leaves, structure = jax.tree.flatten(tree)
    v = _project_array(_join(leaves), onto, axis=None)
    projected = []
    start = 0
    for leaf in leaves:
        projected.append(v[start : start + leaf.size].reshape(leaf.shape).astype(leaf.dtype))
        start += leaf.size
    return structure.unflatten(projected)


def _call_leaving_sharding_to_jax(function: Callable, *arguments: Any) -> Any:
    """Where shardings are part of the types, axes that are sharded cannot be merged into one vector.

    So let the compiler choose the shardings inside the function. Its result is sharded like its first argument.
    """
    if not hasattr(jax.sharding, "auto_axes"):  # a version whose types have no shardings
        return function(*arguments)
    # Under `vmap` even an array that shows no sharded axis may have one.
    meshes = [jax.typeof(array).sharding.mesh for array in jax.tree.leaves(arguments)]
    mesh = next((mesh for mesh in meshes if mesh.explicit_axes), None)
    if mesh is None:
        return function(*arguments)
    like_d = jax.tree.map(
        lambda leaf: jax.sharding.NamedSharding(mesh, jax.typeof(leaf).sharding.spec), arguments[0]
    )
    return jax.sharding.auto_axes(function, axes=mesh.explicit_axes, out_sharding=like_d)(*arguments)


def _is_tree(value: Any) -> bool:
    return not jax.tree_util.all_leaves([value])


def _is_scalar_or_none(parameter: Any) -> bool:
    return parameter is None or (not _is_tree(parameter) and jnp.ndim(parameter) == 0)


def _as_floats(value: Any) -> Array:
    """An array of JAX. Floats keep their type, and other real numbers get the default one."""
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
