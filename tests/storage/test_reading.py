"""Other people's files give the right entries, or a refusal that names the cause."""

import gzip
import os
import sys
import warnings
from pathlib import Path

import h5py
import hdf5plugin
import numpy as np
import oracle
import pytest
from peers import netCDF4
from running import assert_one_error, execute, read, run, save

from mpiproj import InputError, Simplex, load_result, project, project_file

pytestmark = pytest.mark.quick

DATA = np.random.default_rng(0).standard_normal((7, 11, 13))


def test_links_names_and_unwritten_datasets():
    os.mkdir("a b")
    with h5py.File("a b/é: x.h5", "w", userblock_size=512) as file:
        file["groupe/données: 1"] = [1.0, 2.0]
        file.create_dataset("blank", (3,), float, fillvalue=2.5)
        file.create_dataset("zeros", (2,), float)
        file.create_dataset("some", (4,), float, chunks=(2,), fillvalue=-1)[:2] = 5
        file["soft"] = h5py.SoftLink("/groupe/données: 1")
    with h5py.File("a b/links.h5", "w") as file:
        file["far"] = h5py.ExternalLink("é: x.h5", "/soft")
        file["gone"] = h5py.ExternalLink("gone.h5", "/d")
    for name, right in (
        ("groupe/données: 1", [1, 2]),
        ("soft", [1, 2]),
        ("blank", [2.5] * 3),
        ("zeros", [0, 0]),
        ("some", [5, 5, -1, -1]),
    ):
        assert read("a b/é: x.h5", name).tolist() == right
    assert read("a b/links.h5").tolist() == [1, 2]
    with pytest.raises(
        InputError, match=r"cannot read gone in a b/links.h5: .* a link whose target is missing"
    ):
        read("a b/links.h5", "gone")
    with pytest.raises(InputError, match="is an input"):
        project_file("a b/links.h5", "a b/é: x.h5", force=True)


def test_raw_storage_outside_the_file():
    np.arange(4.0).tofile("raw")
    with h5py.File("d.h5", "w") as file:
        file.create_dataset("d", (4,), float, external=[("raw", 0, 32)])
    assert read("d.h5").tolist() == [0, 1, 2, 3]
    os.truncate("raw", 16)
    with pytest.raises(InputError, match="raw is missing or truncated"):
        read("d.h5")


def test_integers_of_12_bits():
    kind = h5py.h5t.STD_I16LE.copy()
    kind.set_precision(12)
    kind.set_offset(4)
    with h5py.File("d.h5", "w") as file:
        h5py.Dataset(h5py.h5d.create(file.id, b"d", kind, h5py.h5s.create_simple((3,))))[:] = [1, 2, 3]
    assert read("d.h5").tolist() == [1, 2, 3]


def test_plugins_are_loaded_on_demand():
    save("d.h5", d=DATA, options=dict(hdf5plugin.Zstd()))
    assert run("project", "d.h5", "v.h5").returncode == 0
    assert np.array_equal(load_result("v.h5").to_dense(), project(DATA))
    done = run(
        "project", "d.h5", "v.h5", before="sys.modules['hdf5plugin'] = None", env={"HDF5_PLUGIN_PATH": "none"}
    )
    assert_one_error(done, 2, "d.h5", "pip install hdf5plugin")


@pytest.mark.parametrize(
    ("content", "name"),
    [
        (b"CDF\x01\0", "classic netCDF"),
        (b"MATLAB 5.0", "-v7.3"),
        (b"PK\x03\x04", "npz"),
        (gzip.compress(b"1", mtime=0), "gzip"),
        (b"1,2\n", "text"),
        (b'\x88\0\0\0\0\0\0\0{"weight":', "safetensors"),
        (b"II*\0", "TIFF"),
        (b"", "empty"),
        (b"\x93NUMPY\x01\0", "header"),
    ],
)
def test_other_formats_are_named(content, name):
    Path("in").write_bytes(content)
    with pytest.raises(InputError, match=name):
        read("in")


def test_packed_values_with_a_valid_range():
    save("d.h5", {"scale_factor": 0.01, "valid_range": [0, 1000]}, d=np.int16([100, 50, 30000]))
    project_file("d.h5", "v.h5")
    assert load_result("v.h5").to_dense().tolist() == [0.75, 0.25, 0]


@pytest.mark.parametrize("dtype", ["i2", "f4"])
@pytest.mark.parametrize(
    "attributes",
    [
        {"_FillValue": "-1000"},
        {"_FillValue": np.bytes_("-1.e+3f")},
        {"missing_value": "7, -1000"},
        {"valid_range": "0 10"},
        {"valid_min": ["0"], "scale_factor": "1.0"},
    ],
)
def test_numbers_that_were_written_as_text(attributes, dtype):
    assert read(save("d.h5", attributes, d=np.array([1, -1000, 2], dtype))).tolist() == [1, 0, 2]


@pytest.mark.parametrize("locking", [False, True])
def test_a_file_that_this_process_has_open(locking):
    with h5py.File(save("d.h5", d=[1, 2]), "r", locking=locking):
        assert read("d.h5").tolist() == [1, 2]


@pytest.mark.parametrize(("version", "advice"), [("earliest", "write the file again"), ("latest", "h5clear")])
def test_a_file_whose_writer_died(version, advice):
    script = (
        f"import h5py, os; f = h5py.File('d.h5', 'w', libver='{version}'); f['d'] = range(9); os._exit(0)"
    )
    assert execute([sys.executable, "-c", script]).returncode == 0
    with pytest.raises(InputError, match=f"writer has not closed it.*{advice}"):
        read("d.h5")


def test_the_default_fill_masks_only_in_netcdf_files():
    assert read(save("d.h5", d=np.int16([1, -32767]))).tolist() == [1, -32767]


def netcdf_values(path, name):
    with warnings.catch_warnings(action="ignore"), netCDF4.Dataset(path) as file:
        return np.ma.asarray(file[name][...])


@pytest.mark.parametrize("fill", [None, False, 7])
@pytest.mark.parametrize("dtype", ["i1", "u1", "i2", "i4", "f4", "f8"])
def test_netcdf_conventions_as_netcdf4_has_them(dtype, fill):
    choices = [{}, {"missing_value": [3, 5]}, {"valid_min": 2}, {"valid_max": 50}, {"valid_range": [2, 8]}]
    choices += [{"scale_factor": 0.5, "add_offset": 3.0}, {"_Unsigned": "true", "valid_range": [2, -6]}][
        : 1 + (dtype[0] == "i")
    ]
    with netCDF4.Dataset("d.nc", "w") as file:
        file.createDimension("x", 9)
        for k, attributes in enumerate(choices):
            variable = file.createVariable(f"v{k}", dtype, "x", fill_value=fill)
            variable.set_auto_maskandscale(False)
            variable[:] = np.array([1, 3, 5, 7, 9, 100, -3, -9, netCDF4.default_fillvals[dtype]]).astype(
                dtype
            )
            variable.setncatts(
                {
                    key: np.array(value).astype(dtype) if key[0] in "mv" else value
                    for key, value in attributes.items()
                }
            )
    for k in range(len(choices)):
        np.testing.assert_allclose(
            read("d.nc", f"v{k}"),
            netcdf_values("d.nc", f"v{k}").filled(0),
            rtol=1e-7,
            err_msg=str(choices[k]),
        )


@pytest.mark.parametrize("coordinate", [False, True])
def test_records_that_a_variable_has_not_reached(coordinate):
    with netCDF4.Dataset("d.nc", "w") as file:
        file.createDimension("t", None)
        file.createDimension("x", 3)
        file.createVariable("t" if coordinate else "other", "f8", "t")[:4] = 1
        file.createVariable("rain", "f4", ("t", "x"), zlib=True)[:2] = [[1, 2, 3], [4, 5, 6]]
        file.createVariable("turned", "f4", ("x", "t"))[:, :2] = 1
    assert read("d.nc", "rain").tolist() == netcdf_values("d.nc", "rain").filled(0).tolist()
    assert read("d.nc", "t" if coordinate else "other").tolist() == [1] * 4
    with pytest.raises(InputError, match="partly written"):
        read("d.nc", "turned")


REFUSED = {
    ("matlab_array.mat", "empty"): "empty MATLAB array",
    ("matlab_array.mat", "string"): "MATLAB text",
    ("float.h5", "quadprecision"): "128-bit",
}


@pytest.mark.slow
def test_every_public_dataset(public_data):
    paths, count = sorted((public_data / "hdf5").iterdir()), 0
    with pytest.raises(InputError, match="classic netCDF"):
        read(public_data / "hdf5" / "classic_ubyte.nc")
    for path in filter(h5py.is_hdf5, paths):
        with h5py.File(path) as file:
            names = []
            file.visit_links(names.append)
            for name in (name for name in names if isinstance(file[name], h5py.Dataset)):
                cause = REFUSED.get((path.name, name))
                if b"not a netCDF variable" in file[name].attrs.get("NAME", b""):
                    cause = "netCDF dimension"
                elif (
                    not cause
                    and file[name].dtype.kind not in "biuf"
                    and file[name].dtype.names != ("real", "imag")
                ):
                    cause = "not numbers"
                elif not cause and not file[name].size:
                    cause = "is empty"
                if cause:
                    with pytest.raises(InputError, match=cause):
                        read(path, name)
                    continue
                right = netcdf_values(path, name) if path.suffix == ".nc" else file[name][...]
                right = right["real"] + 1j * right["imag"] if right.dtype.names else np.ma.filled(right, 0)
                if not np.isfinite(right).all():
                    with pytest.raises(InputError, match=r"NaN|inf"):
                        read(path, name)
                    continue
                with warnings.catch_warnings(action="ignore"):
                    np.testing.assert_allclose(
                        read(path, name), right, rtol=2e-7, atol=1e-7, err_msg=f"{path} {name}"
                    )
                count += 1
    assert count > 120


@pytest.mark.slow
def test_masked_public_data_is_projected_exactly(public_data):
    path = public_data / "hdf5" / "20171025_2056.Cloud_Top_Height.nc"
    with h5py.File(path) as file:
        stored, scale = file["HT"][...].view("u2"), float(file["HT"].attrs["scale_factor"][0])
    project_file(path, "v.h5", Simplex(1e9), dataset="HT")
    oracle.assert_accurate_long(
        load_result("v.h5").to_dense(), np.where(stored > 65530, -np.inf, stored * scale), 1e9
    )
    with pytest.warns(UserWarning, match="ignoring missing_value"):
        read(public_data / "hdf5" / "issue1152.nc")


@pytest.mark.parametrize("key", ["_FillValue", "missing_value"])
@pytest.mark.parametrize("fields", [None, ("real", "imag")])
@pytest.mark.parametrize("fill", [-9 - 9j, -9.0, complex(np.nan, np.nan)])
def test_complex_entries_are_masked_and_unpacked(fill, fields, key):
    def stored(values):
        values = np.array(values, ndmin=1)
        is_pair = fields and values.dtype.kind == "c"
        return values.view([(field, float) for field in fields]) if is_pair else values

    save("d.h5", {key: stored(fill), "scale_factor": 2}, d=stored([3 + 4j, fill, -9 + 1j]))
    assert read("d.h5").tolist() == [6 + 8j, 0, -18 + 2j]


def test_a_range_of_complex_entries_is_ignored_with_a_warning():
    with pytest.warns(UserWarning, match="ignoring valid_min"):
        assert read(save("d.h5", {"valid_min": 0.0}, d=[-1 + 1j])).tolist() == [-1 + 1j]
