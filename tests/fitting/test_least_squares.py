"""Least squares on a set, against a QP solver and the public references."""

import functools
import os
import shutil

import h5py
import numpy as np
import pytest
from peers import clarabel, pandas, xarray
from running import ROOT, save, summary
from scipy import sparse

from mpiproj import (
    CappedSimplex,
    InputError,
    L1Ball,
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
from mpiproj.verify import verify

pytestmark = pytest.mark.quick

SETS = {
    "simplex": lambda w: Simplex(),
    "weighted": lambda w: Simplex(3, weights=w * (w > 0.6)),
    "at most": lambda w: Simplex(2, at_most=True),
    "capped at a vertex": lambda w: CappedSimplex(upper=1 / min(w.size, 4)),
    "net short": lambda w: CappedSimplex(-0.4, lower=-w, upper=w[::-1], weights=w),
    "hyperplane": lambda w: CappedSimplex(lower=-np.inf, upper=np.inf),
    "ball": lambda w: L1Ball(1.5, weights=w * (w > 0.6)),
    "wide ball": lambda w: L1Ball(300),
    "ball in a box": lambda w: L1Ball(center=w - 1, lower=-0.5, upper=1),
}


def problem(seed):
    """With dependent, repeated and zero columns, ties, more columns than rows, and condition numbers up to 1e8."""
    random = np.random.default_rng(seed)
    m, k = random.choice([1, 2, 5, 30]), random.choice([1, 2, 4, 12, 40])
    A, kind = random.standard_normal((m, k)), seed % 6
    if kind == 1:
        left, _, right = np.linalg.svd(A, full_matrices=False)
        A = left * np.geomspace(1, 10.0 ** -random.integers(4, 9), min(m, k)) @ right
    elif kind == 2:
        A = A[:, random.integers(0, (k + 1) // 2, k)] * (random.random(k) < 0.8)
    elif kind == 3:
        A = random.integers(-1, 2, (m, k)).astype(float)
    elif kind == 4:
        A = A[:, :2] @ random.random((min(k, 2), k))
    elif kind == 5:
        A *= 10 ** random.uniform(-3, 3, k)
    inside = A @ random.dirichlet(np.ones(k))
    y = np.array(
        [inside, A[:, -1], inside + 0.1 * random.standard_normal(m), random.integers(-3, 4, m), np.zeros(m)]
    )
    w = random.uniform(0.5, 2, k)
    w[0] = 1
    return A, y, w


def by_a_qp_solver(A, y, onto):
    """In the variables x, the residual, and the heights t, which are x or at least abs(x - center)."""
    (m, k), is_ball = A.shape, isinstance(onto, L1Ball)
    given = {name: getattr(onto, name, None) for name in ("weights", "lower", "upper", "center")}
    defaults = 1, -np.inf if is_ball else 0, np.inf, 0
    w, lower, upper, center = (
        np.broadcast_to(default if value is None else value, k)
        for value, default in zip(given.values(), defaults, strict=True)
    )
    x, residual, t = np.split(np.eye(2 * k + m), [k, k + m])
    equal, under = [(A @ x - residual, y)], [(x, upper), (-x, -lower)]
    (under if is_ball or onto.at_most else equal).append((w[None] @ t, [onto.radius]))
    under += [(x - t, center), (-x - t, -center)] * is_ball
    equal += [(x - t, np.zeros(k))] * (not is_ball)
    rows, limits = (np.concatenate(each) for each in zip(*equal, *under, strict=True))
    count, finite, settings = (
        sum(len(each) for each, _ in equal),
        np.isfinite(limits),
        clarabel.DefaultSettings(),
    )
    settings.verbose, settings.tol_gap_abs, settings.tol_gap_rel, settings.tol_feas = (
        False,
        1e-12,
        1e-12,
        1e-12,
    )
    cones = [clarabel.ZeroConeT(count), clarabel.NonnegativeConeT(finite.sum() - count)]
    cost, constraints = sparse.csc_matrix(residual.T @ residual), sparse.csc_matrix(rows[finite])
    solved = clarabel.DefaultSolver(
        cost, np.zeros(2 * k + m), constraints, limits[finite], cones, settings
    ).solve()
    return project(np.array(solved.x[:k]), onto)


@pytest.mark.slow
@pytest.mark.parametrize("set_name", SETS)
def test_no_qp_solver_does_better(set_name):
    for seed in range(int(os.environ.get("MPIPROJ_TEST_SEEDS", 36))):
        A, ys, w = problem(seed)
        xs = least_squares(A, ys, onto := SETS[set_name](w), axis=1)
        assert onto.contains(xs, axis=1).all(), seed
        for x, y in zip(xs, ys, strict=True):
            ours, theirs = (np.square(A @ each - y).sum() for each in (x, by_a_qp_solver(A, y, onto)))
            rounding = 1e-14 * np.linalg.norm(np.abs(A) @ (1 + np.abs(x)))
            assert ours <= (theirs**0.5 + rounding) ** 2 + 1e-12 * (y @ y + np.square(A @ x).sum()), seed
        least_squares_file(A, save("y.h5", y=ys.astype(["f8", "f4"][seed % 5 == 0])), "x.h5", onto, axis=1)
        assert verify("y.h5", "x.h5").problem is None, seed


def test_with_the_identity_it_is_the_projection():
    random = np.random.default_rng(0)
    d, w = random.standard_normal((4, 9, 3)), random.uniform(1, 2, (9, 3))
    for scale in (1, 1e-200, 1e200):
        onto = CappedSimplex(random.uniform(1, 2, (4, 3)), upper=w / 4, weights=w[:, 0])
        x = least_squares(scale * np.eye(9), scale * d, onto, axis=1, threads=3)
        np.testing.assert_allclose(x, project(d, onto, axis=1), atol=1e-14)


def test_a_ball_of_radius_0():
    random = np.random.default_rng(0)
    assert not least_squares(
        random.normal(size=(6, 3)), random.normal(size=(500, 6)), L1Ball(0), axis=1
    ).any()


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
        (np.ones((1, 2001)), [1], {}, "from 1 to 2,000"),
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
