"""With no dataset named, only real data is chosen."""

import warnings

import h5py
import numpy as np
import pytest
from peers import pandas, xarray
from running import read, save

from mpiproj import InputError, project_file
from mpiproj.cli import main

pytestmark = pytest.mark.quick


def test_the_only_dataset_or_else_d():
    assert read(save("one.h5", x=[1], text=[b"a"])).tolist() == [1]
    assert read(save("two.h5", x=[1], d=[2])).tolist() == [2]
    for name in (None, "z", "/"):
        with pytest.raises(InputError, match="its numeric datasets are /x, /y"):
            read(save("many.h5", x=[1], y=[2], text=[b"a"]), name)
    for name, cause in (("text", "holds text"), ("none", "is empty")):
        with pytest.raises(InputError, match=cause):
            read(save("odd.h5", text=[b"a"], none=np.empty(0)), name)


def test_a_lesser_dataset_does_not_stand_in_for_d():
    with h5py.File(save("d.h5", {"bounds": "d in 0..1"}, d=[1, 2], n=3), "a") as file:
        file["d"].make_scale()
        file[b"\xe9"] = [5]
    assert read("d.h5").tolist() == [1, 2]
    with h5py.File(save("d.h5", w=[1, 2]), "a") as file:
        file["d"] = h5py.ExternalLink("gone.h5", "d")
    with pytest.raises(InputError, match="/d is a link whose target is missing"):
        read("d.h5")


def test_coordinates_are_not_data(capsys):
    coordinates = {"d": ("d", [10, 20], {"bounds": "edges"}), "height": ("d", [3, 4])}
    data = {"rain": ("d", [1.0, 2.0], {"grid_mapping": "crs"}), "crs": 0, "edges": (("d", "e"), np.eye(2))}
    xarray.Dataset(data, coordinates).to_netcdf("d.nc")
    assert read("d.nc").tolist() == [1, 2]
    assert read("d.nc", "d").tolist() == [10, 20]
    assert main(["project", "d.nc", "v.h5"]) == 0
    assert "/rain in d.nc" in capsys.readouterr().out
    xarray.Dataset(coords={"d": [10, 20]}).to_netcdf("bare.nc")
    with pytest.raises(InputError, match="/d is a coordinate"):
        read("bare.nc")


def test_what_pandas_writes():
    def saved(table, **options):
        with warnings.catch_warnings(action="ignore"):
            table.to_hdf("d.h5", key="d", mode="w", **options)
        return "d.h5"

    series = pandas.Series([0.5, 2.0], [7, 9])
    assert read(saved(series)).tolist() == [0.5, 2]
    frame = pandas.DataFrame({"a": series, "b": 2 * series, "when": pandas.Timestamp(2020, 1, 1)})
    assert read(saved(frame.set_index([series, series]))).tolist() == [[0.5, 1], [2, 4]]
    with pytest.raises(InputError, match="/d/values holds pickled Python objects"):
        read(saved(series.astype(object)))
    with pytest.raises(InputError, match=r"choose a dataset.*pickled"):
        read(saved(frame.astype({"a": object})))
    with pytest.raises(InputError, match="/d is a pandas table"):
        read(saved(series, format="table"))


def test_a_sparse_matrix_is_not_passed_over_for_a_lesser_dataset():
    with h5py.File(save("d.h5", counts=[1, 2]), "a") as file:
        file.update({f"X/{part}": [0, 1] for part in ("data", "indices", "indptr")})
    with pytest.raises(InputError, match="datasets are /counts; /X is a sparse matrix"):
        read("d.h5")
    assert read("d.h5", "X/data").tolist() == [0, 1]


@pytest.mark.slow
def test_public_files(public_data):
    assert project_file(public_data / "hdf5/modis.nc", "v.h5").dataset == "/__xarray_dataarray_variable__"
    for path, name, what in [
        ("hdf5/pancreas.h5ad", "X", "X in .* is a sparse matrix.*/layers/Ms"),
        ("hdf5/pancreas.h5ad", None, "/layers/Ms.*/X is a sparse matrix"),
        ("hdf5/10x_v3_filtered_feature_bc_matrix.h5", None, "no numeric dataset.*/matrix is a sparse matrix"),
        ("hdf5/energy.h5", None, "no numeric dataset.*is a pandas table"),
        ("other/model.safetensors", None, "is a safetensors file"),
    ]:
        with pytest.raises(InputError, match=what) as caught:
            read(public_data / path, name)
        assert not any(part in str(caught.value) for part in ("X/data", "_i_table"))


def test_a_counter_does_not_stand_in_for_data_that_cannot_be_read():
    opaque = np.zeros(4, "V2")
    records = np.zeros(4, [("weight", float), ("bias", float), ("age", int)])
    for step, weights in [(7, opaque), ([7], records), (7, [b"0.5", b"1.5"]), ([7, 8], opaque)]:
        with pytest.raises(InputError, match=r"choose a dataset .*/step; /weights holds"):
            read(save("d.h5", step=step, weights=weights))
        assert read("d.h5", "step").tolist() == step
    with h5py.File(save("d.h5", step=7), "a") as file:
        file["weights"] = h5py.ExternalLink("gone.h5", "d")
    with pytest.raises(InputError, match="target is missing"):
        read("d.h5")
    assert read(save("d.h5", d=[1, 2], table=records, title="run")).tolist() == [1, 2]
