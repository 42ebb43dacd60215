"""Arrays that are spread over devices, of which the CPU stands in for four."""

import differentiable
import numpy as np
import pytest
from differentiable import SETS

import mpiproj
from mpiproj import L1Ball

jax = differentiable.need("jax")
ours = differentiable.need("mpiproj.jax")
Spec = jax.sharding.PartitionSpec

pytestmark = pytest.mark.usefixtures("jax_in_float64")

HAS_EXPLICIT_AXES = hasattr(jax.sharding, "auto_axes")


def make_mesh(shape, names):
    """One whose shardings are part of the arrays' types, if JAX has those."""
    if not HAS_EXPLICIT_AXES:
        return jax.make_mesh(shape, names)
    return jax.make_mesh(shape, names, axis_types=(jax.sharding.AxisType.Explicit,) * len(shape))


def shard_map(function, **options):
    if hasattr(jax, "shard_map"):
        return jax.shard_map(function, **options)
    # The older one cannot check a loop.
    older = differentiable.need("jax.experimental.shard_map").shard_map
    return jax.jit(older(function, check_rep=False, **options))


@pytest.mark.parametrize("name", ["simplex", "weighted ball", "net short", "capped at most", "ball in a box"])
@pytest.mark.parametrize("which", range(6), ids=["d", "radius", "weights", "lower", "upper", "center"])
def test_shard_map_with_one_argument_sharded_and_the_others_shared(name, which):
    def project(*arrays):
        d, *parameters = [array[0] if k == which else array for k, array in enumerate(arrays)]
        return ours.project(d, SETS[name](*parameters), axis=1)[None] + 0 * arrays[which].sum()

    def in_turn(*arrays):
        shards = [
            [array[k : k + 1] if j == which else array for j, array in enumerate(arrays)] for k in (0, 1)
        ]
        return jax.numpy.concatenate([project(*shard) for shard in shards])

    arrays = list(differentiable.inputs())
    arrays[which] = np.stack([arrays[which], 1.25 * arrays[which]])
    specs = tuple(Spec("x") if k == which else Spec() for k in range(6))
    mesh = jax.sharding.Mesh(jax.devices()[:2], ["x"])
    found = []
    for function in (shard_map(project, mesh=mesh, in_specs=specs, out_specs=Spec("x")), in_turn):
        v, pull_back = jax.vjp(function, *arrays)
        found.append([v, *pull_back(v**2)])
    for got, right in zip(*found, strict=True):
        np.testing.assert_allclose(got, right, atol=1e-12)


@pytest.mark.parametrize(
    "spec", [Spec(None, "x"), Spec("x", None, "y"), Spec(None, None, ("x", "y"))], ids=str
)
@pytest.mark.parametrize("axis", [None, 1, (0, 2)])
def test_an_array_keeps_its_sharding(spec, axis):
    sharding = jax.sharding.NamedSharding(make_mesh((2, 2), ("x", "y")), spec)
    d, center = np.random.default_rng(0).standard_normal((2, 4, 6, 8))

    def project(d, center):
        return ours.project(d, L1Ball(2.0, center=center), axis=axis)

    sharded = jax.device_put(d, sharding)
    for function in (project, jax.jit(project)):
        v = function(sharded, center)
        np.testing.assert_allclose(v, mpiproj.project(d, L1Ball(2.0, center=center), axis=axis), atol=1e-14)
        if HAS_EXPLICIT_AXES:
            assert v.sharding.is_equivalent_to(sharding, d.ndim)

    def gradient(d):
        v, pull_back = jax.vjp(lambda d: project(d, center), d)
        return pull_back(v)

    np.testing.assert_allclose(jax.jit(gradient)(sharded), gradient(d), atol=1e-14)


def test_a_pytree_with_leaves_that_are_sharded_differently():
    def values_and_gradient(tree):
        v, pull_back = jax.vjp(ours.project, tree)
        return v, *pull_back(v)

    mesh = make_mesh((2, 2), ("x", "y"))
    d = np.random.default_rng(0).uniform(0, 0.1, (3, 4, 4))
    for specs in ([Spec(), Spec("x"), Spec(None, "x")], [Spec("x", "y")] * 3, [Spec("x")] * 3):
        tree = jax.device_put(list(d), [jax.sharding.NamedSharding(mesh, spec) for spec in specs])
        np.testing.assert_allclose(ours.project(tree), mpiproj.project(d), atol=1e-14)
        np.testing.assert_allclose(jax.jit(values_and_gradient)(tree), values_and_gradient(d), atol=1e-14)


def test_vmap_over_a_sharded_batch():
    d = np.random.default_rng(0).standard_normal((4, 8))
    sharded = jax.device_put(d, jax.sharding.NamedSharding(make_mesh((4,), ("x",)), Spec("x")))
    for function in (jax.vmap(ours.sparsemax), jax.jit(jax.vmap(ours.sparsemax))):
        np.testing.assert_allclose(function(sharded), mpiproj.project(d, axis=1), atol=1e-14)
