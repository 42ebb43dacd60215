"""A dense result carries its input's coordinates, says what it cannot carry, and is a netCDF file like any other."""

import h5py
import numpy as np
import pytest
from peers import netCDF4, xarray, zarr
from running import ROOT, save

from mpiproj import CappedSimplex, Simplex, least_squares_file, load_result, project, project_file
from mpiproj.sets import pairing
from mpiproj.verify import verify

pytestmark = [pytest.mark.quick, pytest.mark.filterwarnings("error::UserWarning")]


def dense(source, onto=Simplex(), **options):  # noqa: B008
    for _ in range(2):  # a result is known for one, and replaced
        project_file(source, "v.h5", onto, dense=True, **options)
    assert verify(source, "v.h5").ok
    return xarray.load_dataset("v.h5", engine="netcdf4")


def array(**coordinates):
    return xarray.DataArray([0.5, 1.0], {"x": [3, 4]}, "x", name="d").assign_coords(coordinates)


@pytest.mark.parametrize("encoding", [{}, {"dtype": "S1"}])
def test_a_scalar_of_text(encoding):
    array(scenario="high").to_netcdf("d.nc", encoding={"scenario": encoding})
    assert dense("d.nc").scenario.item() == "high"


def test_the_quantity_is_named_in_a_projection_but_not_in_a_fit():
    attributes = {"units": "mm", "long_name": "Rain", "standard_name": "rainfall_amount"}
    array().assign_attrs(attributes, valid_max=9.0).to_netcdf("d.nc")
    assert dense("d.nc").v.attrs == attributes
    assert dense(save("d.h5", {"units": "mm"}, d=[1, 2])).v.units == "mm"
    least_squares_file(np.eye(2), "d.nc", "x.h5")
    assert xarray.load_dataset("x.h5", engine="netcdf4").v.attrs == {}


def test_awkward_attributes():
    array().to_netcdf("d.nc")
    ragged = np.array([np.arange(1), np.arange(2)], h5py.vlen_dtype(int))
    with h5py.File("d.nc", "a") as file:
        file["x"].attrs.update(
            {"long": np.arange(20_000.0), "words": ["a", "b"], "flag": True, "ragged": ragged}
        )
    with pytest.warns(UserWarning, match="the attribute 'ragged' of x is left out"):
        attributes = dense("d.nc").x.attrs
    assert np.array_equal(attributes.pop("long"), np.arange(20_000))
    assert attributes == {"words": ["a", "b"], "flag": 1}


def test_awkward_names_and_attributes_of_zarr():
    root = zarr.open_group("d.zarr", mode="w", zarr_format=2)
    root["d"] = np.ones((1, 2, 2))
    root["d"].attrs["_ARRAY_DIMENSIONS"] = [".", "m/s", "t"]
    odd = {"ragged": [[1], [2, 3]], "nested": {"a": 1}, "none": None, "nul": "a\0b", "kept": [1, 2]}
    dates = np.array(["2020-01-01", "2020-01-02"], "M8[s]")
    root["t"] = dates
    root["t"].attrs.update(odd | {"_ARRAY_DIMENSIONS": ["t"]})
    with pytest.warns(UserWarning, match="cannot be a name|is left out") as caught:
        result = dense("d.zarr", axis="m/s")
    assert len({str(warning.message) for warning in caught}) == 6
    assert (result.v.dims, result.tau.dims) == (("_", "m_s", "t"), ("_", "t"))
    assert np.array_equal(result.t, dates)
    assert list(result.t.attrs) == ["kept"]


def test_coordinates_by_path_and_the_long_form_of_a_grid_mapping():
    with netCDF4.Dataset("d.nc", "w") as file:
        file.createDimension("x", 2)
        file.createDimension("other", 3)
        for path, values in [("x", [3, 4]), ("nav/lat", [10, 20]), ("old/lat", [1, 2]), ("data/d", [0.5, 1])]:
            file.createVariable(path, "f8", "x")[:] = values
        file.createVariable("crs", "i4").grid_mapping_name = "mercator"
        file.createVariable("data/odd", "i4", "other")
        file["data/d"].coordinates = "/nav/lat ../old/lat /x odd"
        file["data/d"].grid_mapping = "crs: x /nav/lat"
    with pytest.warns(
        UserWarning, match="the coordinate odd is left out of the result, as it has a dimension"
    ):
        result = dense("d.nc", dataset="data/d")
    assert {name: result[name].values.tolist() for name in ("x", "lat", "lat_")} == {
        "x": [3, 4],
        "lat": [10, 20],
        "lat_": [1, 2],
    }
    assert result.v.grid_mapping == "crs: x lat"
    assert result.crs.grid_mapping_name == "mercator"


def test_the_edges_of_cells_are_coordinates():
    data = array().to_dataset().assign(edges=(("x", "two"), [[2.5, 3.5], [3.5, 4.5]]))
    data.x.attrs["bounds"] = "edges"
    data.to_netcdf("d.nc")
    result = dense("d.nc")
    assert list(result.data_vars) == ["v"]
    assert result[result.x.bounds].values.tolist() == [[2.5, 3.5], [3.5, 4.5]]


@pytest.mark.parametrize("is_dense", [False, True])
@pytest.mark.parametrize("axis", [None, "x"])
def test_netcdf_can_edit_a_result(axis, is_dense):
    array(scenario="high").expand_dims(y=[1, 2]).to_netcdf("d.nc")
    project_file("d.nc", "v.h5", Simplex(at_most=True), axis=axis, dense=is_dense)
    before = load_result("v.h5").to_dense()
    with netCDF4.Dataset("v.h5", "a") as file:
        file.title = "Rain"
        file["v" if is_dense else "values"].units = "mm"
    with netCDF4.Dataset("v.h5") as file:
        assert (file.title, file["v" if is_dense else "values"].units) == ("Rain", "mm")
    assert np.array_equal(load_result("v.h5").to_dense(), before)
    assert verify("d.nc", "v.h5").ok


@pytest.mark.parametrize("loaded", [1 << 20, 0])
@pytest.mark.parametrize("axis", [None, ("lat", "lon")])
def test_a_parameter_is_stored_without_its_repeats(axis, loaded, monkeypatch):
    monkeypatch.setattr(pairing, "_LOADED", loaded)
    monkeypatch.setattr("mpiproj.arrays.columns._LONGEST_READ", loaded + 4)
    random = np.random.default_rng(0)
    d = xarray.DataArray(
        random.random((5, 2, 3)), {"time": range(5), "lat": [1, 2], "lon": [3, 4, 5]}, name="d"
    )
    d.to_netcdf("d.nc")
    w = (1 + d[0].T).drop_vars("time")
    upper = np.broadcast_to(0.5, d.shape)
    result = dense("d.nc", CappedSimplex(weights=w, upper=upper), axis=axis)
    assert (result.weights.shape, result.upper.shape) == ((1, 2, 3), (1, 1, 1))
    xarray.testing.assert_equal(result.weights[0], w.T)
    np.testing.assert_allclose(
        result.v, project(d, CappedSimplex(weights=w, upper=0.5), axis=axis), atol=1e-15
    )
    assert result.format_version == (2 if axis else 3)


def test_format_version_3_still_opens():
    folder = ROOT / "tests" / "formats"
    result = load_result(folder / "3-stacked.h5")
    assert result.to_dense().tolist() == [[[0.25, 0], [0.25, 0]]] * 2
    assert verify([folder / "input.h5"] * 2, str(folder / "3-stacked.h5")).ok

    assert load_result(folder / "3-limited.h5").to_dense().tolist() == [[0.75, -0.75], [0.75, 0.5]]
    assert verify(folder / "input.h5", str(folder / "3-limited.h5")).ok


def test_a_result_that_netcdf_has_rewritten_still_verifies():
    xarray.DataArray([[0.5, 1.0]], {"y": [1], "x": [1, 2]}, name="d").to_netcdf("d.nc")
    project_file("d.nc", "v.h5", axis="x", dense=True)
    xarray.load_dataset("v.h5", engine="netcdf4").to_netcdf("copy.nc")
    assert verify("d.nc", "copy.nc").ok


def test_a_coordinate_that_the_file_lacks_is_warned_of():
    d = xarray.DataArray([0.5, 1.0], {"x": [1, 2]}, name="d", attrs={"grid_mapping": "crs"})
    d.to_netcdf("d.nc")
    with pytest.warns(UserWarning, match="crs is left out of the result, as the file does not have it"):
        project_file("d.nc", "v.h5", dense=True)
