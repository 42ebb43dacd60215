"""Other packages' arrays are read with their masks, packing and labels."""

import contextlib
import fractions
import importlib
import pickle

import h5py
import numpy as np
import peers
import pytest
from peers import ml_dtypes, netCDF4, pandas, xarray
from running import bytes_read, save
from scipy.io import netcdf_file

from mpiproj import CappedSimplex, InputError, L1Ball, Simplex, lasso, load_result, project, project_file
from mpiproj.sets import pairing
from mpiproj.verify import verify

pytestmark = pytest.mark.quick

MASKED = np.ma.MaskedArray([0.5, 1e9, 1], [False, True, False])


def in_netcdf(stack):
    file = stack.enter_context(netCDF4.Dataset("d.nc", "w"))
    file.createDimension("x", 3)
    variable = file.createVariable("d", "i2", "x", fill_value=99)
    variable.scale_factor = 0.5
    variable[:] = np.ma.masked_greater(MASKED.filled(2), 1)
    return variable


def in_hdf5(stack):
    save("p.h5", {"_FillValue": 99, "scale_factor": 0.5}, d=np.int16([1, 99, 2]))
    return stack.enter_context(h5py.File("p.h5"))["d"]


def in_classic_netcdf(stack):
    file = stack.enter_context(netcdf_file("d.nc", "w", maskandscale=True))
    file.createDimension("x", 3)
    variable = file.createVariable("d", "f8", "x")
    variable[:], variable._FillValue = MASKED.data, 1e9
    return variable


def in_dask(stack):
    peers.need("dask")
    return importlib.import_module("dask.array").from_array(MASKED, 2)


HOLDERS = {
    "netCDF4": in_netcdf,
    "h5py": in_hdf5,
    "h5py as floats": lambda stack: in_hdf5(stack).astype(float),
    "SciPy's netCDF": in_classic_netcdf,
    "dask": in_dask,
    "pandas": lambda stack: pandas.Series([0.5, None, 1], dtype="Float64"),
    "objects": lambda stack: np.array([fractions.Fraction(1, 2), pandas.NA, 1], object),
}


@pytest.mark.parametrize("holder", HOLDERS)
def test_a_missing_entry_stays_missing_in_every_role(holder):
    with contextlib.ExitStack() as stack:
        value, plain = HOLDERS[holder](stack), [1.0, 2.0, 3.0]
        assert project(value).tolist() == [0.25, 0, 0.75]
        assert project([value, value], axis=1).tolist() == [[0.25, 0, 0.75]] * 2
        assert Simplex(1.5).contains(value) == Simplex(1.5).contains(MASKED)
        for call in (
            lambda: project(plain, Simplex(weights=value)),
            lambda: project(plain, CappedSimplex(upper=value)),
            lambda: project_file(save("d.h5", d=plain), "v.h5", Simplex(weights=value)),
            lambda: lasso.fit(np.eye(3), value),
            lambda: lasso.fit([value], [1.0]),
        ):
            with pytest.raises(InputError, match="masked"):
                call()
        with pytest.raises((ValueError, TypeError), match=r"masked|NA"):
            lasso.ConstrainedLasso().fit(np.eye(3), value)
        with pytest.raises(InputError, match="masked"):
            lasso.ConstrainedLasso().fit([value, value], [1.0, 2.0])


def test_an_objects_own_switch_for_decoding_is_honoured():
    with contextlib.ExitStack() as stack:
        (raw := in_netcdf(stack)).set_auto_maskandscale(False)
        assert project(raw, L1Ball(1e9)).tolist() == [1, 99, 2]
    assert project(xarray.load_dataarray("d.nc", mask_and_scale=False), L1Ball(1e9)).tolist() == [1, 99, 2]


def test_objects_and_small_floats():
    assert project(np.array([0.5, 1], object)).tolist() == [0.25, 0.75]
    assert project(np.array([3 + 4j, 0], object), L1Ball(2.5)).tolist() == [1.5 + 2j, 0]
    for dtype in (ml_dtypes.bfloat16, ml_dtypes.float8_e5m2):
        v = project(np.array([0.5, 1], dtype), Simplex(dtype(1), weights=np.ones(2, dtype)))
        assert (v.tolist(), v.dtype) == ([0.25, 0.75], np.float32)
    for item in ("1", np.str_("1"), None, np.datetime64(1, "s")):
        with pytest.raises(InputError, match="must hold numbers"):
            project(np.array([0.5, item], object))


def test_a_series_is_paired_by_its_labels():
    d, series = pandas.Series({"a": 0.9, "b": 0.3, "c": 0.1}), pandas.Series
    onto = CappedSimplex(upper=series({"c": 1, "b": 1, "a": 0.2}))
    assert project(d, onto) == pytest.approx([0.2, 0.5, 0.3])
    assert onto.contains(series({"a": 0.2, "b": 0.5, "c": 0.3}))
    assert project(d, CappedSimplex(upper=series([1, 1, 0.2]))) == pytest.approx([0.8, 0.2, 0])
    assert project(d.reset_index(drop=True), CappedSimplex(upper=series([0.2, 1, 1])[::-1]))[0] == 0.2
    with pytest.raises(InputError, match="some are repeated"):
        project(series([1, 2, 3], list("aab")), Simplex(weights=series([1, 2, 3], list("baa"))))
    with pytest.raises(InputError, match="d has none to go by"):
        project(d.to_numpy(), CappedSimplex(lower=d * 0, upper=onto.upper))


def test_a_frame_is_paired_along_both_axes():
    random = np.random.default_rng(0)
    d, w = (pandas.DataFrame(random.random((3, 3)), list("abc"), list("xyz")) for _ in range(2))
    rows, columns = w["x"], w.loc["a"]
    for given, plain, axis in [
        ({"weights": w.iloc[::-1, [1, 2, 0]]}, {"weights": w.to_numpy()}, None),
        ({"weights": w.T}, {"weights": w.to_numpy()}, 1),
        ({"weights": columns[::-1]}, {"weights": columns.to_numpy()}, 1),
        ({"weights": rows}, {"weights": rows.to_numpy()[:, None]}, 1),
        ({"radius": rows[::-1]}, {"radius": rows.to_numpy()}, 1),
    ]:
        right = project(d.to_numpy(), Simplex(**plain), axis=axis)
        assert np.array_equal(project(d, Simplex(**given), axis=axis), right)


def test_the_lasso_pairs_rows_and_features():
    A = pandas.DataFrame(np.eye(2), list("ab"), list("uv"))
    y = pandas.Series({"b": 2.0, "a": 1.0})
    model = lasso.fit(A, y, 9)
    assert model.x == pytest.approx([1, 2])
    assert model.predict(A[["v", "u"]]) == pytest.approx([1, 2])


@pytest.fixture
def cube():
    random, grid = np.random.default_rng(0), {"lat": [10.1, 20.1, 30.1], "lon": [1, 2, 3]}
    shapes = {
        "d": ("time", "lat", "lon"),
        "turned": ("lon", "lat", "time"),
        "map": ("lon", "lat"),
        "area": ("lat",),
    }
    data = {name: (dims, 0.5 + random.random((3,) * len(dims))) for name, dims in shapes.items()}
    (cube := xarray.Dataset(data, grid)).to_netcdf("d.nc")
    return cube


@pytest.mark.parametrize("loaded", [1 << 20, 0])
@pytest.mark.parametrize("name", ["turned", "map", "area"])
def test_dimensions_are_paired_by_name(name, loaded, cube, monkeypatch):
    monkeypatch.setattr(pairing, "_LOADED", loaded)
    w = cube[name].broadcast_like(cube.d).transpose(*cube.d.dims).to_numpy()
    right = project(cube.d.to_numpy(), Simplex(9, weights=w))
    with netCDF4.Dataset("d.nc") as file, h5py.File("d.nc") as same:
        for holder in (cube, file, same):
            assert np.array_equal(project(holder["d"], Simplex(9, weights=holder[name])), right)
            project_file("d.nc", "v.h5", Simplex(9, weights=holder[name]))
            np.testing.assert_allclose(load_result("v.h5").to_dense(), right, atol=1e-14)
            assert verify("d.nc", "v.h5").ok
    with h5py.File("v.h5") as file:
        assert file.attrs["format_version"] == 2


def test_coordinates_in_another_order(cube, monkeypatch):
    flipped = cube.area[::-1].assign_coords(lat=cube.lat[::-1].astype("f4"))
    flipped.to_netcdf("w.nc")
    right = project(cube.d, Simplex(9, weights=cube.area))
    assert np.array_equal(project(cube.d, Simplex(9, weights=flipped)), right)
    with h5py.File("w.nc") as file:
        project_file("d.nc", "v.h5", Simplex(9, weights=file["area"]))
        np.testing.assert_allclose(load_result("v.h5").to_dense(), right, atol=1e-14)
        monkeypatch.setattr(pairing, "_LOADED", 0)
        with pytest.raises(InputError, match="in another order"):
            project_file("d.nc", "v.h5", Simplex(9, weights=file["area"]))


def test_other_dimensions_are_paired_by_position(cube):
    d, w = cube.d[0].drop_vars(["lat", "lon"]), cube["map"].to_numpy()
    right = project(d.to_numpy(), Simplex(weights=w))
    for dims in (None, ("y", "x"), ("lat", "x")):
        assert np.array_equal(project(d, Simplex(weights=xarray.DataArray(w, dims=dims))), right)
    with pytest.raises(InputError, match="cannot be paired"):
        project(d, Simplex(weights=xarray.DataArray(w, dims=("x", "lat"))))
    unnamed = project(xarray.DataArray(w), Simplex(weights=xarray.DataArray(w[0])), axis=1)
    assert np.array_equal(unnamed, project(w, Simplex(weights=w[0]), axis=1))


def test_the_file_of_an_open_variable_is_an_input(cube):
    with netCDF4.Dataset("d.nc") as file, pytest.raises(InputError, match="is an input"):
        project_file(save("d.h5", d=[1, 2, 3]), "d.nc", Simplex(weights=file["area"]), force=True)


def test_dates_are_compared_as_dates():
    """xarray counts each file's time from its own first entry."""
    d = xarray.DataArray([0.9, 0.3, 0.1], {"t": pandas.date_range("2020", periods=3)}, name="d")
    upper = d.copy(data=[0.2, 1, 1])[::-1]
    d.to_netcdf("d.nc")
    upper.to_netcdf("u.nc")
    with h5py.File("u.nc") as file, netCDF4.Dataset("u.nc") as same:
        for bound in (upper, upper.to_series(), file["d"], same["d"]):
            project_file("d.nc", "v.h5", CappedSimplex(upper=bound))
            assert load_result("v.h5").to_dense() == pytest.approx([0.2, 0.5, 0.3])


def test_awkward_labels():
    pairs = pandas.MultiIndex.from_tuples([("a", 1), ("a", np.nan), ("b", 1)], names=["x", "y"])
    objects = pandas.Index(["a", float("nan"), "c"], object)
    for index, change in [
        (pairs, lambda upper: upper),
        (pairs, lambda upper: upper.swaplevel()),
        (objects, lambda upper: pickle.loads(pickle.dumps(upper))),
        (list("abc"), lambda upper: upper.to_frame()),
        (list("abc"), lambda upper: upper.to_xarray().drop_indexes("index")),
    ]:
        d, upper = pandas.Series([0.9, 0.3, 0.1], index), pandas.Series([0.2, 1, 1], index)[::-1]
        assert project(d, CappedSimplex(upper=change(upper))) == pytest.approx([0.2, 0.5, 0.3])


def test_a_dimension_is_never_laid_along_another(cube):
    for onto, axis in [
        (Simplex(cube.lon), "lon"),
        (Simplex(weights=cube["map"].rename(lat="band").drop_vars("band")), "time"),
    ]:
        with pytest.raises(InputError, match="has the dimension"):
            project(cube.d, onto, axis=axis)


def test_the_estimator_scores_and_predicts_as_it_fits():
    A = pandas.DataFrame(np.random.default_rng(0).random((9, 3)), list("abcdefghi"))
    y = (A @ [1, 2, 3])[::-1]
    with pytest.warns(UserWarning, match="rows are moved"):
        model = lasso.ConstrainedLasso(9).fit(A, y)
    with pytest.warns(UserWarning, match="rows are moved"):
        assert model.score(A[[2, 0, 1]], y) == model.score(A, y.to_frame()) == pytest.approx(1)


@pytest.mark.slow
@pytest.mark.parametrize("chunks", [None, {}])
def test_lazy_weights_are_read_a_few_times(chunks, monkeypatch):
    peers.need("dask")
    monkeypatch.setattr(pairing, "_LOADED", 0)
    d = xarray.DataArray(1 + np.random.default_rng(0).random((1500, 1500)), dims=("y", "x"), name="d")
    d.to_netcdf("d.nc")
    d.T.to_netcdf("w.nc", encoding={"d": {"chunksizes": (1500, 10)}})
    with xarray.open_dataarray("w.nc", chunks=chunks) as w:
        project_file("d.nc", "v.h5", Simplex(weights=d))  # loads the kernels
        before = bytes_read()
        project_file("d.nc", "v.h5", Simplex(weights=w))
        assert bytes_read() - before < 6 * d.nbytes
    np.testing.assert_allclose(load_result("v.h5").to_dense(), project(d, Simplex(weights=d)), atol=1e-13)
