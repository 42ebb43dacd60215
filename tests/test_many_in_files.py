"""The vectors along an axis of a file; many files as one array; Zarr."""

import dataclasses
import os
import shutil
from pathlib import Path

import cases
import h5py
import numpy as np
import peers
import pytest
from peers import xarray, zarr
from running import ROOT, assert_one_error, bytes_read, run, save, snapshot, summary

from mpiproj import InputError, Simplex, load_result, project, project_file, threshold
from mpiproj.arrays import columns
from mpiproj.cli import main
from mpiproj.files import tiles
from mpiproj.storage import reorder, spool
from mpiproj.storage.stored import Address
from mpiproj.verify import verify

pytestmark = pytest.mark.quick

ALL_SETS = cases.SETS | cases.CAPPED_SETS


@pytest.fixture(params=["whole", "tiles", "reordered", "long"])
def tiling(request, monkeypatch):
    """Cut small files as large ones are."""
    sizes = {"whole": None, "tiles": (60, 2000), "reordered": (30, 70), "long": (3, 4)}[request.param]
    if sizes:
        monkeypatch.setattr(tiles, "TILE", sizes[0])
        monkeypatch.setattr(tiles, "LARGEST_TILE", sizes[1])
        monkeypatch.setattr(reorder, "LARGEST_SLAB", 640)
        monkeypatch.setattr(columns, "SHORTEST_RUN", 4)
        monkeypatch.setattr(spool, "SORTED_AT_ONCE", 50)
        monkeypatch.setattr(spool, "_IN_MEMORY", 100)
    return request.param


def assert_as_in_memory(source, d, onto, in_file=None, exact=True, **options):
    right, taus = project(d, onto, **options), threshold(d, onto, **options)
    same = (
        np.testing.assert_array_equal if exact else lambda a, b: np.testing.assert_allclose(a, b, atol=1e-13)
    )
    for dense in (False, True):
        done = project_file(source, "v.h5", in_file or onto, dense=dense, **options)
        result = load_result("v.h5")
        same(result.to_dense(), np.nan_to_num(right))
        assert np.array_equal(np.isnan(result.tau), np.isnan(taus))
        missing = np.ma.getmaskarray(d) | np.isnan(np.asarray(d))
        assert (done.nonzeros, done.missing, done.vectors) == (
            result.values.size,
            missing.sum(),
            np.size(taus),
        )
        assert verify(source, "v.h5").problem is None
    with h5py.File("v.h5") as file:
        same(file["v"][...], right)


@pytest.mark.parametrize("axis", [0, 1, 2, (0, 2), (0, 1, 2)])
@pytest.mark.parametrize("chunks", [None, (2, 7, 3)])
def test_any_axis_and_layout(chunks, axis, tiling):
    random = np.random.default_rng(0)
    d, w = cases.with_holes(random.standard_normal((5, 7, 6))), random.uniform(1, 2, (7, 1))
    save("d.h5", d=d, options=chunks and {"chunks": chunks, "compression": "lzf"})
    with h5py.File("d.h5", "a") as file:
        file["w"] = w
    onto = Simplex(random.uniform(1, 2, d.sum(axis).shape), weights=w)
    exact = tiling != "long" and axis != (0, 1, 2)
    for weights in (w, Address("", "w")):
        in_file = dataclasses.replace(onto, weights=weights)
        assert_as_in_memory("d.h5", d, onto, in_file, exact, axis=axis, nan_policy="omit")


@pytest.mark.slow
@pytest.mark.parametrize("policy", ["omit", "propagate"])
@pytest.mark.parametrize("set_name", ALL_SETS)
def test_every_set_with_missing_entries(set_name, policy, monkeypatch):
    made = [cases.case("normal", set_name, 9, 0.7, seed=seed) for seed in range(12)]
    d, onto = cases.with_holes(np.array([row for row, _ in made])), made[0][1]
    assert_as_in_memory(save("d.h5", d=d), d, onto, axis=1, nan_policy=policy)
    for row in d[:4]:
        assert_as_in_memory(save("d.h5", d=row), row, onto, exact=False, nan_policy=policy)


@pytest.mark.parametrize("dense", [False, True])
@pytest.mark.parametrize("set_name", ["simplex", "weighted ball", "parity", "net short", "ball in a box"])
def test_verify_sees_one_spoiled_vector(set_name, dense, tiling):
    made = [cases.case("normal", set_name, 9, 0.7, seed=seed) for seed in range(12)]
    (d := np.array([row for row, _ in made]).T)[0, 3] = np.nan
    project_file(save("d.h5", d=d), "right.h5", made[0][1], axis=0, nan_policy="propagate", dense=dense)
    with h5py.File("right.h5") as file:
        name = "v" if dense else "values"
        last = np.unravel_index(np.nanargmax(np.abs(file[name][...])), file[name].shape)
        spoilings = [(name, last, file[name][last] * (1 - 1e-9)), ("tau", 3, 0.0), ("tau", 7, np.nan)]
        spoilings += [("tau", 7, file["tau"][7] - 1e-6), *[("v", (2, 3), 0.0)] * dense]
    for name, index, value in spoilings:
        with h5py.File(shutil.copy("right.h5", "v.h5"), "r+") as file:
            file[name][index] = value
        assert "in row " in verify("d.h5", "v.h5").problem


def test_an_error_counts_rows_in_the_whole_array(tiling):
    (d := np.ones((6, 9, 8)))[4, 7, 2] = np.nan
    save("d.h5", d=d)
    for axis, message in ((0, r"NaN at index 4 of row \(7, 2\)"), (3, "not an axis"), ("x", "no names")):
        with pytest.raises(InputError, match=message):
            project_file("d.h5", "v.h5", axis=axis)
        assert os.listdir() == ["d.h5"]


@pytest.mark.slow
@pytest.mark.parametrize("axis", [0, 2])
@pytest.mark.parametrize("chunks", [None, (1, 90, 120), (365, 10, 10), (365, 90, 1)])
def test_the_file_is_read_at_most_twice(chunks, axis, monkeypatch):
    monkeypatch.setattr(reorder, "LARGEST_SLAB", 1 << 21)
    d = np.random.default_rng(0).standard_normal((365, 90, 120), np.float32)
    project_file(save("d.h5", d=d[:, :1]), "v.h5", axis=axis)  # loads the kernels
    save("d.h5", d=d, options=chunks and {"chunks": chunks, "compression": "lzf"})
    before = bytes_read()
    project_file("d.h5", "v.h5", axis=axis, dense=True)
    assert bytes_read() - before < 2.1 * d.nbytes
    assert np.array_equal(load_result("v.h5").to_dense(), project(d, axis=axis))


@pytest.fixture
def cube():
    random, times = (
        np.random.default_rng(0),
        np.datetime64("2020-01-01", "ns") + np.arange(5) * np.timedelta64(18, "h"),
    )
    coordinates = {"time": times, "v": ["red", "green", "blue"], "tau": ("x", [1.5, 2.5]), "crs": 7}
    d = (("time", "v", "x"), random.random((5, 3, 2)).round(2), {"grid_mapping": "crs"})
    weights = {"w": (("x", "time"), 1 + random.random((2, 5))), "area": ("x", [1.0, 2.0])}
    return xarray.Dataset({"d": d, **weights}, coordinates)


@pytest.mark.parametrize("axis", [None, "time", ("x", "v")])
def test_xarray_opens_a_dense_result_with_the_inputs_coordinates(axis, cube, tiling):
    cube.to_netcdf("d.nc")
    for _ in range(2):  # the coordinates do not keep it from being replaced
        project_file("d.nc", "v.h5", Simplex(weights=cube.w, at_most=bool(axis)), axis=axis, dense=True)
    result = xarray.load_dataset("v.h5", engine="netcdf4")
    v = project(cube.d, Simplex(weights=cube.w, at_most=bool(axis)), axis=axis)
    xarray.testing.assert_allclose(result.v, cube.d.copy(data=v).rename(v="v_", tau="tau_"))
    assert result.v.grid_mapping == "crs"
    assert result.format_version == (2 if axis else 3)  # one vector's weights lack their repeats
    assert not axis or result.tau.dims == {"time": ("v_", "x"), ("x", "v"): ("time",)}[axis]
    assert verify("d.nc", "v.h5").ok


def test_coordinates_of_bytes_are_kept_as_words():
    xarray.DataArray([1.0, 2.0], {"x": np.array([b"ab", b"c"])}, name="d").to_netcdf("d.nc")
    project_file("d.nc", "v.h5", dense=True)
    assert xarray.load_dataset("v.h5", engine="netcdf4").x.values.tolist() == ["ab", "c"]


def split_up(cube):
    """Each file packs d in its own way, and counts time from its own start."""
    for k, part in enumerate((slice(0, 2), slice(2, 3), slice(3, 5))):
        packing = {"dtype": "i2", "scale_factor": 0.01 / (k + 1), "_FillValue": -k - 1}
        cube.isel(time=part).to_netcdf(f"{k}.nc", encoding={"d": packing})
    return ["0.nc", "1.nc", "2.nc"]


@pytest.mark.parametrize("axis", [None, "time", "x"])
@pytest.mark.parametrize("weights", ["w", "area"])
def test_several_files_are_one_array(weights, axis, cube, tiling):
    cube.d[3, 1, 1] = np.nan
    paths, flags = (
        split_up(cube),
        ["--weights", weights, "--nan-policy", "omit", *["--axis", axis] * bool(axis)],
    )
    assert main(["project", *paths, "v.h5", "--dense", *flags]) == 0
    assert main(["verify", *paths, "v.h5"]) == 0
    v = project(cube.d, Simplex(weights=cube[weights]), axis=axis, nan_policy="omit")
    xarray.testing.assert_allclose(
        xarray.load_dataset("v.h5", engine="netcdf4").v, cube.d.copy(data=v).rename(v="v_", tau="tau_")
    )
    assert main(["verify", *paths[::-1], "v.h5"]) == 1
    assert main(["verify", paths[0], "v.h5"]) == 2


def test_files_that_do_not_match_are_named(cube):
    paths = split_up(cube)
    for other, cause in [
        (cube.isel(x=[0]), "its shape is"),
        (cube.rename(x="y"), "its dimensions are"),
        (cube.isel(v=[2, 1, 0]), "its coordinate v has other values"),
        (cube.assign(area=2 * cube.area), "has other values in"),
    ]:
        other.to_netcdf("odd.nc")
        with pytest.raises(InputError, match=cause) as caught:
            project_file([paths[0], "odd.nc", paths[1]], "v.h5", Simplex(weights=Address("", "area")))
        assert "odd.nc" in str(caught.value)
    assert not os.path.exists("v.h5")


def test_forgetting_out_does_not_cost_the_last_input():
    paths = [save(f"{k}.h5", d=np.ones((k + 1, 2))) for k in range(3)]
    before = snapshot()
    for force in (False, True):
        with pytest.raises(InputError, match="is OUT missing"):
            project_file(paths[:-1], paths[-1], force=force)
    assert snapshot() == before
    for _ in range(2):
        assert project_file(paths, "v.h5", dense=True).size == 12


def test_more_files_than_may_be_open():
    d = np.random.default_rng(0).random((150, 4))
    for k, row in enumerate(d):
        np.save(f"{k:03}.npy", np.float32(row[None]) if k % 2 else row[None])
    d[1::2] = np.float32(d[1::2])
    limit = "import resource; resource.setrlimit(resource.RLIMIT_NOFILE, (40, 40))"
    done = summary("project", *sorted(os.listdir()), "v.h5", "--axis", "0", before=limit)
    assert (done["tau"], done["vectors"]) == (None, 4)
    assert np.array_equal(load_result("v.h5").to_dense(), project(d, axis=0))


@pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")
@pytest.mark.parametrize("version", [2, 3])
def test_zarr_as_xarray_writes_it(version, cube, tiling):
    peers.need("zarr")
    cube.d[3, 1, 1] = np.nan
    encoding = {"d": {"_FillValue": -9.0, "chunks": (2, 2, 2)}}
    cube[["d"]].rename(d="rain").to_zarr("d.zarr", zarr_format=version, encoding={"rain": encoding["d"]})
    shutil.make_archive("nested", "zip", ".", "d.zarr")
    right = cube.d.copy(data=project(cube.d, axis="v", nan_policy="omit")).rename(v="v_", tau="tau_")
    for source in ("d.zarr", "nested.zip"):
        assert project_file(source, "v.h5", axis="v", nan_policy="omit", dense=True).missing == 1
        xarray.testing.assert_allclose(xarray.load_dataset("v.h5", engine="netcdf4").v, right)
        assert verify(source, "v.h5").ok
    np.testing.assert_array_equal(project(zarr.open("d.zarr")["rain"], axis="v", nan_policy="omit"), right)
    with pytest.raises(InputError, match="within an input"):
        project_file("d.zarr", "d.zarr/rain/0", force=True)


def test_a_bare_zarr_array_and_its_faults():
    zarr.create_array("d.zarr", shape=(4,), chunks=(2,), dtype="f4", fill_value=0)[:2] = [-1, 0]
    project_file("d.zarr", "v.h5", Simplex(0.75))
    assert load_result("v.h5").to_dense().tolist() == [0, 0.25, 0.25, 0.25]
    assert_one_error(
        run("project", "d.zarr", "v.h5", before="sys.modules['zarr'] = None"), 2, "pip install zarr"
    )
    Path("d.zarr/c/0").write_bytes(b"junk")
    with pytest.raises(InputError, match="corrupt"):
        project_file("d.zarr", "v.h5")


def test_the_new_sets_from_the_command():
    save("d.h5", {"_FillValue": 9.0}, d=[2.0, 0, 9], c=[0.75, 0.5, 0.125])
    for flags, right in [
        ("--onto l1-ball --radius 0.5 --center c --lower 0 --upper 1", [1, 0.25, 0.125]),
        ("--onto l1-ball --radius 9 --upper 1", [1, 0, 0]),
        ("--onto capped-simplex --radius -1 --lower -inf --upper 3 --nan-policy omit", [0.5, -1.5, 0]),
    ]:
        assert main(["project", "d.h5", "v.h5", *flags.split()]) == main(["verify", "d.h5", "v.h5"]) == 0
        assert load_result("v.h5").to_dense().tolist() == right
        with h5py.File("v.h5") as file:
            assert file.attrs["format_version"] == 2


@pytest.mark.parametrize(
    ("name", "right", "tau"),
    [
        ("2-axis-sparse", [[0.75, 0, 0.25], [0, 0, 0]], [0.25, np.nan]),
        ("2-axis-dense", [[1, 0, 2], [0, 0, 0]], [0, np.nan, -1.5]),
        ("2-center", [[0.75, 0, 0.5], [0, 0, 0]], 0.25),
    ],
)
def test_format_version_2_still_opens(name, right, tau):
    folder = ROOT / "tests" / "formats"
    result = load_result(folder / f"{name}.h5")
    assert result.to_dense().tolist() == right
    np.testing.assert_array_equal(result.tau, tau)
    assert verify(str(folder / "input-with-gaps.h5"), str(folder / f"{name}.h5")).ok


@pytest.mark.slow
@pytest.mark.parametrize(
    ("path", "name", "axis"),
    [
        ("mixtures/jasper_ridge.nc", "reflectance", "band"),
        ("hdf5/nonstandard.nc", "analysed_sst", "lon"),
        ("hdf5/planet.nc", "green", "y,x"),
    ],
)
def test_public_cubes(path, name, axis, public_data):
    source, d = str(public_data / path), xarray.load_dataset(public_data / path)[name]
    flags = ["--axis", axis, "--nan-policy", "omit", "--dense", *["--dataset", name] * ("nonst" not in path)]
    assert main(["project", source, "v.h5", *flags]) == main(["verify", source, "v.h5"]) == 0
    rows = d.stack(entry=axis.split(",")).astype(float)
    right = rows.copy(data=by_sorting(rows.to_numpy())).unstack("entry").reindex_like(d).transpose(*d.dims)
    xarray.testing.assert_allclose(
        xarray.load_dataset("v.h5", engine="netcdf4").v, d.copy(data=right.data), atol=1e-7
    )


def by_sorting(d):
    """NumPy's recipe along the last axis, which leaves NaN out."""
    ordered = -np.sort(-d)
    return np.maximum(
        d - np.fmax.reduce((ordered.cumsum(-1) - 1) / np.arange(1, d.shape[-1] + 1), -1)[..., None], 0
    )


@pytest.mark.slow
def test_public_zarr(public_data):
    source = str(public_data / "other/adata.zarr.zip")
    d = zarr.open(zarr.storage.ZipStore(source, mode="r"), mode="r")["obsm/array"][...]
    assert main(["project", source, "v.h5", "--dataset", "obsm/array", "--axis", "1"]) == 0
    np.testing.assert_allclose(load_result("v.h5").to_dense(), by_sorting(d), atol=1e-7)
    with pytest.raises(InputError, match=r"/X in .* is a sparse matrix.*/obsm/array"):
        project_file(source, "v.h5", dataset="X")
