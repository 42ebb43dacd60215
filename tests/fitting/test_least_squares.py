"""Least squares on a set, against a QP solver and the public references."""

import functools
import shutil
import tracemalloc

import h5py
import numpy as np
import pytest
from fit_cases import SETS, assert_no_worse_than_a_qp_solver, problem, seeds
from peers import pandas, xarray
from running import ROOT, save, summary
from scipy import optimize, sparse

from mpiproj import (
    CappedSimplex,
    InputError,
    L1Ball,
    NonNegative,
    ParityPolytope,
    Simplex,
    least_squares,
    least_squares_file,
    load_result,
    project,
    project_file,
)
from mpiproj.arrays import parameters
from mpiproj.arrays.parameters import Parameters
from mpiproj.cli import main
from mpiproj.files import tiles
from mpiproj.mixtures import active_set, one_vector
from mpiproj.verify import verify

pytestmark = pytest.mark.quick


@pytest.mark.slow
@pytest.mark.parametrize("set_name", SETS)
def test_no_qp_solver_does_better(set_name, solvers):
    for seed in seeds(36):
        A, ys, w = problem(seed)
        xs = least_squares(A, ys, onto := SETS[set_name](w), axis=1)
        assert onto.contains(xs, axis=1).all(), seed
        for x, y in zip(xs, ys, strict=True):
            assert_no_worse_than_a_qp_solver(A, y, x, onto)
        least_squares_file(A, save("y.h5", y=ys.astype(["f8", "f4"][seed % 5 == 0])), "x.h5", onto, axis=1)
        assert verify("y.h5", "x.h5").problem is None, seed


def test_with_the_identity_it_is_the_projection():
    random = np.random.default_rng(0)
    d, w = random.standard_normal((4, 9, 3)), random.uniform(1, 2, (9, 3))
    for scale in (1, 1e-200, 1e200):
        onto = CappedSimplex(random.uniform(1, 2, (4, 3)), upper=w / 4, weights=w[:, 0])
        x = least_squares(scale * np.eye(9), scale * d, onto, axis=1, threads=3)
        np.testing.assert_allclose(x, project(d, onto, axis=1), atol=1e-14)


@pytest.mark.parametrize(
    "make_set",
    [
        lambda w: Simplex(0, weights=w),
        lambda w: Simplex(0, weights=w, at_most=True),
        lambda w: L1Ball(0, weights=w),
        lambda w: CappedSimplex(0, lower=-1, upper=0, weights=w),
    ],
)
def test_a_radius_of_0_leaves_no_residue(make_set, solvers):
    random = np.random.default_rng(0)
    w = np.array([0, 0.7, 0, 1.3, 3, 0])
    x = least_squares(random.normal(size=(5, 6)), random.normal(size=(500, 5)), make_set(w), axis=1)
    assert not x[:, w > 0].any()
    assert x[:, w == 0].any()


def test_non_negative_is_scipys_nnls(solvers):
    random = np.random.default_rng(0)
    A = random.normal(size=(40, 25))
    y = random.normal(size=(30, 40))
    right = [optimize.nnls(A, each)[0] for each in y]
    np.testing.assert_allclose(least_squares(A, y, NonNegative(), axis=1), right, atol=1e-13)


@pytest.mark.parametrize("set_name", SETS)
def test_the_gram_matrix_solves_ordinary_problems_by_itself(set_name, monkeypatch):
    """Its mistakes would only cost time, and so pass all other tests."""
    monkeypatch.delattr(active_set.Solvers, "finish")
    random = np.random.default_rng(0)
    A = random.normal(size=(60, 37))
    y = random.normal(size=(20, 60))
    onto = SETS[set_name](random.uniform(0.5, 2, 37))
    assert onto.contains(least_squares(A, y, onto, axis=1), axis=1).all()
    y[random.random(y.shape) < 0.1] = np.nan
    options = {"sample_weight": random.random(y.shape), "ridge": 0.1, "intercept": True, "nan_policy": "omit"}
    assert onto.contains(least_squares(A, y, onto, axis=1, **options), axis=1).all()


@pytest.mark.parametrize("zeros", [0, 4])
@pytest.mark.parametrize("condition", 10.0 ** np.arange(9))
def test_a_planted_x_is_found_as_closely_as_the_condition_allows(condition, zeros, solvers):
    random = np.random.default_rng(0)
    left, _, right = np.linalg.svd(random.normal(size=(30, 10)), full_matrices=False)
    A = left * np.geomspace(1, 1 / condition, 10) @ right
    x = np.c_[random.dirichlet(np.ones(10 - zeros), 20), np.zeros((20, zeros))]
    assert np.abs(least_squares(A, x @ A.T, axis=1) - x).max() < 1e-15 * condition


def test_a_vectors_bits_do_not_depend_on_its_neighbours():
    random = np.random.default_rng(0)
    A = random.random((50, 21))
    y = random.dirichlet(np.ones(21), 45) @ A.T + 0.01 * random.normal(size=(45, 50))
    y[5:9, 3] = y[20, 7] = np.nan
    y[11] = A[:, 2]
    together = least_squares(A, y, axis=1, nan_policy="omit")
    assert np.array_equal(least_squares(A, y[::-1], axis=1, nan_policy="omit", threads=2)[::-1], together)
    for row, x in zip(y, together, strict=True):
        assert np.array_equal(least_squares(A, row, nan_policy="omit"), x)


@pytest.mark.parametrize("onto", [Simplex(), Simplex(2, at_most=True), L1Ball(0.5), NonNegative()])
def test_one_small_fit_has_the_bits_of_a_batch(onto):
    """It keeps its buffers from call to call, while the matrix changes in place."""
    random = np.random.default_rng(0)
    A = np.empty((19, 38))
    for scale in (1, 1, 1e9, 1e-9):
        A[:] = scale * random.normal(size=A.shape)
        y = scale * random.normal(size=19)
        assert np.array_equal(
            one_vector.fit_one_vector(A, y, onto), least_squares(A, y[None], onto, axis=1)[0]
        )
    with pytest.raises(InputError, match="y is infinite at index 0"):
        least_squares(A, y + np.inf, onto)
    A[3, 4] = np.nan
    with pytest.raises(InputError, match=r"NaN or infinite at \(3, 4\)"):
        least_squares(A, y, onto)


@pytest.mark.parametrize("onto", [Simplex(), CappedSimplex(upper=0.05), L1Ball(), NonNegative()])
def test_a_wide_matrix(onto):
    random = np.random.default_rng(0)
    A = random.normal(size=(25, 7000))
    A[0] = np.abs(A[0])
    y = 2 * random.normal(size=(3, 25))
    y[:, 0] = -1
    y[1, 5] = np.nan
    least_squares_file(A, save("y.h5", y=y), "x.h5", onto, axis=1, nan_policy="omit")
    assert verify("y.h5", "x.h5").problem is None
    x = load_result("x.h5").to_dense()[0]
    assert x[-2000:].any()
    # No better x is to be had from its own columns and some others.
    some = (x != 0) | (np.arange(x.size) < 50)
    assert_no_worse_than_a_qp_solver(A[:, some], y[0], x[some], onto)


@pytest.mark.parametrize("shape", [(15_000, 100), (100, 15_000)])
def test_a_matrix_takes_little_more_than_two_copies(shape):
    random = np.random.default_rng(0)
    A = random.random(shape)
    y = A[:, :5].mean(axis=1)  # an exact fit, which takes both solvers
    least_squares(A[:9, :9], A[:9, :2], axis=0)  # compiles
    tracemalloc.start()
    try:
        least_squares(A, y)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < 2.5 * A.nbytes


def test_several_inputs_must_have_the_same_matrix(capsys):
    paths = [save(f"{k}.h5", d=np.ones((2, 2)), A=np.eye(2) * (1 + k // 2)) for k in range(3)]
    assert main(["least-squares", *paths[:2], "--matrix", "A", "--axis", "1", "x.h5"]) == 0
    assert load_result("x.h5").shape == (4, 2)
    assert main(["least-squares", *paths, "x.h5", "--matrix", "A", "--axis", "1"]) == 2
    assert "other values in 2.h5" in capsys.readouterr().err


def test_a_thousand_columns():
    random = np.random.default_rng(0)
    A, x = random.standard_normal((1200, 1000)), random.dirichlet(np.ones(1000)) * (random.random(1000) < 0.3)
    found = least_squares(A, A @ x, Simplex(x.sum()))
    np.testing.assert_allclose(found, x, atol=1e-14)


@pytest.mark.parametrize("count", [3, 40])
def test_missing_entries(count):
    random = np.random.default_rng(0)
    A, y = random.random((8, 3)), random.random((count + 3, 8))
    y[:count, 2] = y[-2, :4] = y[-1] = np.nan
    x = least_squares(A, np.ma.masked_invalid(y), axis=1, nan_policy="omit")
    for row, found in zip(y[:-1], x, strict=False):
        np.testing.assert_allclose(found, least_squares(A[row == row], row[row == row]), atol=1e-13)
    assert np.isnan(x[-1]).all()
    assert np.flatnonzero(least_squares(A, y, axis=1, nan_policy="propagate")[:, 0] >= 0).tolist() == [count]
    assert np.isnan(least_squares(A, y[count], CappedSimplex(upper=0.1), nan_policy="omit")).all()


@pytest.mark.parametrize(
    ("A", "y", "options", "message"),
    [
        (np.eye(3), [1, 2], {}, "one row for each of the 2"),
        ([1, 2], [1, 2], {}, "must be a matrix"),
        ([[1, np.nan]], [1], {}, r"NaN or infinite at \(0, 1\)"),
        (np.ones((1, 0)), [1], {}, "no columns"),
        (np.broadcast_to(1.0, (2001, 2001)), np.ones(2001), {}, "smaller side may be at most 2,000"),
        (np.ones((1, 2001)), [1], {"ridge": 1}, "with ridge it may have at most 2,000"),
        (sparse.eye_array(2), [1, 2], {}, "sparse"),
        (np.eye(2), np.eye(2), {}, "axis must say"),
        (np.eye(2), [1j, 2], {}, "real"),
        (np.eye(2), [[1, 2], [np.nan, 2]], {"axis": 1}, "NaN at index 0 of row 1"),
        (np.ones((3, 2)), [1, np.inf, np.nan], {"nan_policy": "omit"}, "infinite at index 1"),
        (np.eye(2), [1e300, 1], {}, "overflows"),
        (np.eye(2), [1, 2], {"onto": ParityPolytope()}, "but the parity"),
        (np.eye(2), [1, 2], {"onto": CappedSimplex(upper=0.1)}, "set is empty"),
        (np.eye(2), [1, 2], {"onto": Simplex(weights=[1, 2, 3])}, "weights has shape"),
        (np.eye(2), [1, 2], {"onto": Simplex(weights=[1, -2])}, "negative at index 1"),
    ],
)
def test_bad_input(A, y, options, message):
    with pytest.raises(InputError, match=message):
        least_squares(A, y, **options)


def test_labels_pair_the_rows_and_the_bounds():
    A = pandas.DataFrame(np.eye(3), list("abc"), list("uvw"))
    y, upper = pandas.Series({"c": 0.1, "b": 0.3, "a": 0.9}), pandas.Series({"w": 1, "v": 1, "u": 0.2})
    assert least_squares(A, y, CappedSimplex(upper=upper)) == pytest.approx([0.2, 0.5, 0.3])


@pytest.mark.parametrize("tile", [1 << 19, 20])
def test_from_a_file_with_its_coordinates(tile, monkeypatch):
    monkeypatch.setattr(tiles, "TILE", tile)
    monkeypatch.setattr(tiles, "LARGEST_TILE", 2 * tile)
    random = np.random.default_rng(0)
    data = {
        "y": (("band", "row", "x"), random.random((6, 4, 5))),
        "A": (("kind", "band"), random.random((3, 6))),
    }
    cube = xarray.Dataset(data, {"kind": ["tree", "soil", "road"], "band": np.arange(6), "x": np.arange(5.0)})
    cube.y[2, 1, 1] = cube.y[:, 0, 0] = np.nan
    cube.to_netcdf("y.nc")
    right = least_squares(cube.A.to_numpy().T, cube.y.to_numpy(), axis=0, nan_policy="omit")
    right = xarray.DataArray(right, {"kind": cube.kind, "x": cube.x}, ("kind", "row", "x"))
    flags = "--dataset y --axis band --nan-policy omit --matrix A"
    for fit in (
        lambda: main(["least-squares", "y.nc", "x.h5", *flags.split()]) == 0,
        lambda: (
            least_squares_file(cube.A, "y.nc", "x.h5", dataset="y", axis=0, nan_policy="omit").skipped == 1
        ),
    ):
        assert fit()
        xarray.testing.assert_allclose(xarray.load_dataset("x.h5", engine="netcdf4").v, right)
        assert verify("y.nc", "x.h5").ok
    assert np.isnan(load_result("x.h5").tau).all()


def test_each_tile_of_a_file_is_fitted_with_its_own_radii_and_bounds(monkeypatch):
    monkeypatch.setattr(tiles, "TILE", 12)
    monkeypatch.setattr(tiles, "LARGEST_TILE", 24)
    random = np.random.default_rng(0)
    A = random.random((6, 3))
    y = random.random((8, 6))
    radii = np.linspace(1, 2, 8)
    upper = random.uniform(0.7, 0.9, (8, 3))
    least_squares_file(A, save("y.h5", y=y), "x.h5", CappedSimplex(radii, upper=upper), axis=1)
    x = load_result("x.h5").to_dense()
    assert x.sum(axis=1) == pytest.approx(radii)
    for row in range(8):
        assert x[row] == pytest.approx(least_squares(A, y[row], CappedSimplex(radii[row], upper=upper[row])))
    assert verify("y.h5", "x.h5").ok


@pytest.mark.parametrize("set_name", SETS)
def test_verify_sees_a_fit_that_is_not_the_best(set_name):
    random = np.random.default_rng(0)
    A, y, onto = (
        random.standard_normal((9, 5)),
        random.standard_normal((3, 9)),
        SETS[set_name](np.linspace(1, 2, 5)),
    )
    least_squares_file(A, save("y.h5", y=y), "right.h5", onto, axis=1)
    x = load_result("right.h5").to_dense()
    for spoiled in (0.999 * x[1] + 0.001 * project(random.random(5), onto), x[1] + 1e-3, np.nan):
        with h5py.File(shutil.copy("right.h5", "x.h5"), "r+") as file:
            file["v"][1] = spoiled
        assert verify("y.h5", "x.h5").problem.startswith("in row 1")


@pytest.mark.parametrize(
    "job", [project_file, functools.partial(least_squares_file, np.eye(3))], ids=["projection", "fit"]
)
@pytest.mark.parametrize("spoiled", ["radius", "upper"])
def test_verify_sees_a_job_that_gave_vectors_the_wrong_parameters(spoiled, job, monkeypatch):
    """The fault stays in place while verify runs, so verify would agree with it if they shared that code."""
    monkeypatch.setattr(tiles, "TILE", 6)
    monkeypatch.setattr(tiles, "LARGEST_TILE", 6)
    y = np.tile([2.0, 0.0, 0.0], (8, 1))
    onto = CappedSimplex(np.linspace(1, 1.5, 8), upper=np.linspace(0.6, 0.9, 24).reshape(8, 3))
    with_radii_of = Parameters.with_radii_of
    flat = parameters._flat
    if spoiled == "radius":
        monkeypatch.setattr(
            Parameters, "with_radii_of", lambda self, box: with_radii_of(self, (slice(0, 2),))
        )
    else:
        monkeypatch.setattr(
            parameters, "_flat", lambda value, *rest: flat(value[::-1] if np.ndim(value) else value, *rest)
        )
    job(save("y.h5", y=y), "x.h5", onto, axis=1)
    assert verify("y.h5", "x.h5").problem.startswith("in row 2, " if spoiled == "radius" else "in row 0, ")


def test_format_version_2_still_opens():
    folder = ROOT / "tests" / "formats"
    assert load_result(folder / "2-fit.h5").to_dense() == pytest.approx(np.array([[0.75, 0.25], [0, 0]]))
    assert verify(str(folder / "input-with-gaps.h5"), str(folder / "2-fit.h5")).ok


@pytest.mark.parametrize("name", ["radius", "weights"])
def test_the_file_behind_a_parameter_is_never_replaced(name):
    np.save("given.npy", np.ones(3))
    onto = Simplex(**{name: np.load("given.npy", mmap_mode="r")})
    with pytest.raises(InputError, match="is an input of this job"):
        least_squares_file(np.eye(3), save("y.h5", y=np.eye(3)), "given.npy", onto, axis=1, force=True)
    assert np.load("given.npy").tolist() == [1, 1, 1]


@pytest.mark.slow
def test_public_jasper_ridge(public_data):
    path, flags = (
        public_data / "mixtures/jasper_ridge.nc",
        "--dataset reflectance --matrix endmembers --axis band",
    )
    assert summary("least-squares", path, "x.h5", *flags.split(), ranks=3)["vectors"] == 10_000
    assert summary("verify", path, "x.h5", ranks=2)["ok"]
    scene, x = xarray.load_dataset(path), xarray.load_dataset("x.h5", engine="netcdf4").v
    assert np.square(x @ scene.endmembers - scene.reflectance).sum() == pytest.approx(3701.3059477, abs=1e-7)
    assert x.mean(["y", "x"]).to_numpy() == pytest.approx(
        [0.29065211, 0.34927641, 0.26527788, 0.09479360], abs=1e-8
    )
    assert x.material.equals(scene.material)


@pytest.mark.slow
def test_public_california(public_data):
    sales = pandas.read_csv(public_data / "mixtures/california_prop99.csv", sep=";")
    sales = sales.pivot(index="Year", columns="State", values="PacksPerCapita").loc[:1988]
    y = sales.pop("California")
    x = pandas.Series(least_squares(sales, y), sales.columns)
    assert np.square(sales @ x - y).sum() == pytest.approx(52.129571, abs=1e-6)
    right = {"Utah": 0.3939, "Montana": 0.2318, "Nevada": 0.2049, "Connecticut": 0.1091}
    assert x[x > 0].round(4).to_dict() == right | {"New Hampshire": 0.0454, "Colorado": 0.0148}


@pytest.mark.slow
def test_public_placebos_in_one_call(public_data):
    sales = pandas.read_csv(public_data / "mixtures/california_prop99.csv", sep=";")
    sales = sales.pivot(index="Year", columns="State", values="PacksPerCapita").loc[:1988]
    onto = CappedSimplex(upper=1 - np.eye(39))
    errors = pandas.Series(least_squares(sales, sales, onto, axis=0, full_output=True).rmse, sales.columns)
    assert 19 * errors["California"] ** 2 == pytest.approx(52.129571, abs=1e-6)
    for state, error in errors.items():
        assert least_squares(sales.drop(columns=state), sales[state], full_output=True).rmse == pytest.approx(
            error
        )
