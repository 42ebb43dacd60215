import cases
import differentiable
import numpy as np
import oracle
import pytest
from differentiable import SETS
from running import summary

import mpiproj
from mpiproj import CappedSimplex, InputError, L1Ball, Simplex

jax, ours = differentiable.need("jax"), differentiable.need("mpiproj.jax")
jnp = jax.numpy

pytestmark = pytest.mark.usefixtures("jax_in_float64")


def function_of(name):
    return lambda d, *parameters: ours.project(d, SETS[name](*parameters), axis=1)


def assert_close(got, right, atol=1e-8):
    for a, b in zip(got, right, strict=True):
        np.testing.assert_allclose(a, b, atol=atol)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize(
    "set_name", [name for name in cases.SETS | cases.CAPPED_SETS if "parity" not in name]
)
def test_values_meet_the_accuracy(set_name, dtype):
    for seed, input_name in enumerate(cases.INPUTS | cases.CRUEL_INPUTS):
        d, onto = cases.case(input_name, set_name, 41, [1, 30, 1e-3][seed % 3], dtype, seed)
        onto = differentiable.as_stored(onto, dtype)
        oracle.assert_accurate(np.asarray(ours.project(d, onto)), d, onto)


def test_large_centres_and_tight_bounds():
    def solve(d, onto):
        return np.asarray(ours.project(d, onto))

    differentiable.assert_a_large_centre_costs_the_radius_nothing(solve)
    differentiable.assert_only_rounding_may_part_the_bounds_from_the_radius(solve)


def test_a_million_nearly_feasible_entries():
    d = differentiable.nearly_feasible()
    oracle.assert_accurate_long(np.asarray(jax.jit(ours.sparsemax)(d)), d, 1.0)


@pytest.mark.parametrize("name", SETS)
def test_derivatives_match_finite_differences(name):
    function, arrays, everything = function_of(name), differentiable.inputs(), tuple(range(6))
    both = jax.jit(lambda *arrays: [mode(function, everything)(*arrays) for mode in (jax.jacrev, jax.jacfwd)])
    for jacobians in both(*arrays):
        assert_close(jacobians, differentiable.by_differences(SETS[name], arrays))


def test_second_derivatives():
    (d, r, w, *rest), step = differentiable.inputs(), 1e-6
    gradient = jax.jit(
        jax.grad(lambda d, w: (function_of("ball in a box")(d, r, w, *rest) ** 3).sum(), (0, 1))
    )
    ahead, behind = gradient(d + step * d, w + step), gradient(d - step * d, w - step)
    right = [(a - b) / (2 * step) for a, b in zip(ahead, behind, strict=True)]
    assert_close(jax.jvp(gradient, (d, w), (d, np.ones_like(w)))[1], right, 1e-7)


def test_vmap_scan_and_export():
    d, r, w, *_ = differentiable.inputs()
    right = mpiproj.project(d, L1Ball(r, weights=w), axis=1)

    def one(row, radius):
        return ours.project(row, L1Ball(radius, weights=w))

    exported = differentiable.need("jax.export").export(jax.jit(jax.vmap(one)))(d, r)
    scanned = jax.lax.scan(lambda _, pair: (None, one(*pair)), None, (d, r))[1]
    assert_close([jax.vmap(one)(d, r), scanned, exported.call(d, r)], [right] * 3, 1e-14)


def test_bad_rows_leave_the_others_unharmed():
    def run(d):
        v, pull = jax.vjp(
            lambda d, w: ours.project(d, Simplex(weights=w), axis=-1), d, differentiable.inputs()[2]
        )
        return v, *pull(v**2)

    d = differentiable.spoiled(differentiable.inputs()[0])
    (v, gradient, of_weights), right = run(d), run(np.maximum(d[:4], -1e9))
    assert_close((v[:4], gradient[:4], of_weights), right)
    assert (np.isnan(v[4:]).all(), gradient[4:].any()) == (True, False)
    for onto in (
        CappedSimplex(upper=0.1),
        Simplex(jnp.array(-1.0)),
        Simplex(weights=-jnp.ones(2)),
        L1Ball(lower=1.0),
    ):
        assert np.isnan(ours.project(jnp.ones(2), onto)).all()


def test_it_stands_in_for_optax_on_a_pytree():
    projections = differentiable.need("optax").projections
    tree = {"w": jnp.array([[0.5, -2.0], [1.5, 0.1]]), "b": (jnp.array([1.0]), jnp.array(0.9))}
    for theirs, onto in (
        (projections.projection_simplex, Simplex(2)),
        (projections.projection_l1_ball, L1Ball(2)),
    ):
        assert_close(jax.tree.leaves(ours.project(tree, onto)), jax.tree.leaves(theirs(tree, 2)), 1e-14)


def test_the_non_negative_orthant():
    d = jnp.array([[2.0, -1.0, 0.5], [-1.0, -2.0, -3.0]])
    v, pull_back = jax.vjp(lambda x: ours.project(x, mpiproj.NonNegative(), axis=1), d)
    assert v.tolist() == [[2, 0, 0.5], [0, 0, 0]]
    assert pull_back(jnp.ones_like(d))[0].tolist() == [[1, 0, 1], [0, 0, 0]]


@pytest.mark.parametrize("name", SETS)
@pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.float16])
def test_half_precision_under_strict_promotion(name, dtype):
    d, *parameters = differentiable.inputs()
    d = jnp.asarray(d, dtype)
    right = function_of(name)(d.astype(float), *parameters)
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        v, pull_back = jax.vjp(function_of(name), d, *parameters)
        assert (v.dtype, pull_back(v)[0].dtype) == (dtype, dtype)
    np.testing.assert_allclose(v.astype(float), right, rtol=0.01, atol=1e-4)


def test_a_pytree_of_several_types_under_strict_promotion():
    with jax.numpy_dtype_promotion("strict"):
        leaves = ours.project([jnp.array(1.0, jnp.bfloat16), jnp.array(0.5, jnp.float32)])
    assert [(leaf.dtype, leaf.item()) for leaf in leaves] == [(jnp.bfloat16, 0.75), (jnp.float32, 0.25)]


def test_empty_vectors_and_a_number():
    assert ours.sparsemax(jnp.ones((4, 0))).shape == (4, 0)
    assert ours.project({}) == {}
    assert ours.sparsemax(jnp.array(3.0)).tolist() == 1


def test_minus_infinity_where_the_cap_is_0():
    def values_and_gradient(d, upper):
        v, pull_back = jax.vjp(lambda d: ours.project(d, CappedSimplex(upper=upper), axis=1), d)
        return v, *pull_back(jnp.zeros_like(d).at[:, 0].set(1))

    differentiable.assert_minus_infinity_is_0_under_a_cap_of_0(values_and_gradient)


def test_types_and_bad_calls():
    v = ours.project(jnp.array([[0.5], [1.0]], jnp.bfloat16), axis=(0, 1))
    assert (v.dtype, v.tolist()) == (jnp.bfloat16, [[0.25], [0.75]])
    for call, message in [
        (lambda: jax.jit(mpiproj.project)(v), "use mpiproj.jax"),
        (lambda: ours.project({"a": v}, axis=0), "pytree"),
        (lambda: ours.project({"a": v}, L1Ball(center={"a": v})), "scalar parameters"),
        (lambda: ours.project(v * 1j), "real"),
        (lambda: ours.project(v, Simplex("own")), "radius must be a number or an array"),
        (lambda: ours.project(v, Simplex(jnp.ones(3)), axis=1), "radius has shape"),
    ]:
        with pytest.raises(InputError, match=message):
            call()


def test_the_benchmark_runs_and_checks_itself():
    for name in ("torch", "entmax", "optax"):
        differentiable.need(name)
    rows = summary("bench", "frameworks", "-n", 1000, "--repeats", 1)["suites"]["frameworks"]["rows"]
    assert [row["over"] for row in rows] == [
        "entmax",
        "a float radius",
        "entmax with k=100",
        "optax",
        "optax",
    ]
