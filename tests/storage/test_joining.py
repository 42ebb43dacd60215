"""Files are joined by what they mean, or refused, or warned of."""

import os
import subprocess
import sys
import warnings

import h5py
import numpy as np
import pytest
from peers import xarray
from running import save

from mpiproj import InputError, L1Ball, Simplex, least_squares_file, load_result, project, project_file
from mpiproj.arrays import comparing
from mpiproj.cli import main
from mpiproj.storage import joined_coordinates, joining, matching
from mpiproj.storage.stored import Address
from mpiproj.verify import verify

pytestmark = [pytest.mark.quick, pytest.mark.filterwarnings("error::UserWarning")]

UNCHANGED = L1Ball(1e9)


@pytest.fixture(params=["held", "streamed"])
def length(request, monkeypatch):
    """Treat short coordinates as those are that do not fit in memory."""
    if request.param == "streamed":
        for module in (joining, joined_coordinates, matching):
            monkeypatch.setattr(module, "MOST_HELD", 1)
        monkeypatch.setattr(comparing, "_AT_ONCE", 2)


def written(datasets, encodings=None):
    paths = [f"{k}.nc" for k in range(len(datasets))]
    for k, dataset in enumerate(datasets):
        dataset.to_netcdf(paths[k], encoding=encodings and encodings[k])
    return paths


def with_coordinates(*coordinates, attributes=None):
    """Files of two rows and three columns."""
    d = (("time", "x"), np.ones((2, 3)), attributes)
    return written([xarray.Dataset({"d": d}, each) for each in coordinates])


def joined(paths, onto=UNCHANGED, **options):
    project_file(paths, "v.h5", onto, dense=True, **options)
    return xarray.load_dataset("v.h5", engine="netcdf4")


def counted(values, units, calendar="standard", dimension="x", **attributes):
    return {dimension: (dimension, values, {"units": units, "calendar": calendar, **attributes})}


IDS = 100_000_001 + np.arange(3)
GRID = np.array([-58.25, -58.0, -57.75])


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ({"x": IDS}, {"x": IDS[::-1]}),
        ({"x": IDS * 1.0}, {"x": IDS[::-1] * 1.0}),
        ({"x": IDS}, {"x": IDS.astype("f4")}),
        ({"x": IDS + 2**53}, {"x": (IDS + 2**53) * 1.0}),
        ({"x": GRID}, {"x": GRID + 2e-5}),
        ({"x": 58 + 1e-5 * np.arange(3)}, {"x": 58 + 1e-5 * np.arange(3) + 1e-6}),
        ({"x": list("abc")}, {"x": list("abd")}),
        ({"x": ("x", IDS, {"scale_factor": 1.0})}, {"x": ("x", IDS, {"scale_factor": 2.0})}),
        (counted([0, 1, 2], "days since 2000-01-01"), counted([0, 1, 2], "days since 2001-01-01")),
        (counted([0, 1, 2], "months since 2000-01-01"), counted([0, 1, 2], "months since 2001-01-01")),
        (counted([0, 1, 2], "days since 2000-01-01"), counted([0, 1, 2], "days since 2000-01-01", "noleap")),
        (counted([0, 1, 2], "days since 2000-01-01"), counted([0, 1, 2], "days since 2000-01-01 06")),
        (
            counted([0, 1, 2], "ns since 2000-01-01"),
            counted([0, 1, 2], "ns since 2000-01-01 00:00:00.000000001"),
        ),
        (
            counted(1.6e9 + GRID * 4e3, "s since 1970-1-1"),
            counted(1.6e9 + GRID * 4e3 + 1, "s since 1970-1-1"),
        ),
    ],
)
def test_a_dimension_that_means_something_else_is_refused(first, second, length):
    for coordinates in ([first, first, second], [{}, first, second]):
        with pytest.raises(InputError, match=r"2\.nc does not match .* its coordinate x"):
            project_file(with_coordinates(*coordinates), "v.h5")
    assert not os.path.exists("v.h5")


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ({"x": GRID}, {"x": GRID - 4e-6}),
        ({"x": GRID + 0.1}, {"x": (GRID + 0.1).astype("f4")}),
        ({"x": IDS}, {"x": IDS * 1.0}),
        ({"x": IDS}, {"x": ("x", [1, 2, 3], {"add_offset": 1e8})}),
        ({"x": ["a", "bc", "d"]}, {"x": np.array([b"a", b"bc", b"d"])}),
        (counted([0, 1, 2], "days since 2000-01-01"), counted([24, 48, 72], "hours since 1999-12-31")),
        (
            counted([0, 1, 2], "hours since 2000-01-01"),
            counted(730121 + np.arange(3) / 24, "days since 1-1-1"),
        ),
        (
            counted([0, 1, 2], "days since 2000-3-1", "noleap"),
            counted([1, 2, 3], "days since 2000-2-28", "365_day"),
        ),
    ],
)
def test_a_dimension_that_means_the_same_is_accepted(first, second, length):
    paths = with_coordinates(first, second)
    assert joined(paths).x.values.tolist() == xarray.load_dataset(paths[0]).x.values.tolist()
    assert verify(paths, "v.h5").ok


def test_later_files_are_compared_in_what_the_first_does_not_say():
    square = xarray.Dataset({"d": (("time", "y", "x"), np.ones((1, 2, 2)))})
    paths = [save("bare.h5", d=np.ones((1, 2, 2))), *written([square, square.transpose("time", "x", "y")])]
    with pytest.raises(InputError, match=r"1\.nc does not match /d in 0\.nc: its dimensions"):
        project_file(paths, "v.h5")


@pytest.mark.slow
def test_a_parameter_is_compared_at_any_length():
    w = np.ones(2**21 + 1)
    paths = [save(f"{k}.h5", d=np.ones((1, w.size), "i1"), w=w) for k in range(2)]
    assert main(["project", *paths, "v.h5", "--axis", "1", "--weights", "w", "-q"]) == 0
    with h5py.File(paths[1], "a") as file:
        file["w"][-1] += 1e-12
    with pytest.raises(InputError, match=r"has other values in 1\.h5"):
        project_file(paths, "v.h5", Simplex(weights=Address("", "w")), axis=1)
    with pytest.raises(InputError, match=r"has other values in 1\.h5"):
        verify(paths, "v.h5")


def test_other_units_are_warned_of():
    rain = [
        xarray.Dataset({"d": (("time", "x"), np.ones((1, 2)), {"units": units})})
        for units in ("mm", "m", "m")
    ]
    with pytest.warns(UserWarning, match="/d has the units 'mm' and also 'm'") as caught:
        assert "units" not in joined(written(rain)).v.attrs
    assert len(caught) == 1
    with pytest.warns(UserWarning, match="coordinate x has the units 'm' and also 'km'"):
        project_file(
            with_coordinates(*({"x": ("x", GRID, {"units": units})} for units in ("m", "km"))), "v.h5"
        )


def test_another_map_projection_is_refused():
    def with_mappings(*mappings):
        coordinates = [{"x": GRID, "crs": ((), k, mapping)} for k, mapping in enumerate(mappings)]
        return with_coordinates(*coordinates, attributes={"grid_mapping": "crs"})

    zone = {"longitude_of_central_meridian": 15.0, "crs_wkt": "UTM 33N"}
    assert joined(with_mappings(zone, zone | {"long_name": "UTM"})).crs.attrs == zone
    for first, second in [
        (zone, {"longitude_of_central_meridian": 21.0}),
        ({"crs_wkt": "a"}, {"crs_wkt": "b"}),
    ]:
        with pytest.raises(InputError, match="its grid mapping crs has another"):
            project_file(with_mappings(first, second), "v.h5")
    with pytest.warns(UserWarning, match="crs differs in crs_wkt"):
        project_file(with_mappings(zone, zone | {"crs_wkt": "UTM zone 33N"}), "v.h5")


def test_a_coordinate_that_cannot_be_joined_is_left_out_with_a_warning(length):
    area = {"area": ("x", GRID)}
    for first, second, why in [
        ({"depth": ("x", [1, 2, 3])}, {"depth": ("x", [1, 2, 4])}, "it differs"),
        ({"depth": ("x", [1, 2, 3])}, {}, "some of them lack it"),
        ({}, {"depth": ("x", [1, 2, 3])}, "some of them lack it"),
        ({"depth": ("time", [1, 2])}, {"depth": ("time", ["a", "b"])}, "it is text"),
        (
            {"depth": ("time", [1, 2], {"units": "m"})},
            {"depth": ("time", [1, 2], {"units": "km"})},
            "its units",
        ),
        (
            times([0, 1], "days since 2000-02-01"),
            times([0, 1], "days since 2000-02-01", "360_day"),
            "its calendars",
        ),
    ]:
        with pytest.warns(UserWarning, match=f"cannot be joined, as {why}"):
            result = joined(with_coordinates(area | first, area | second))
        assert list(result.coords) == ["area"]
        assert result.area.values.tolist() == GRID.tolist()


def times(values, units, calendar="standard", **attributes):
    return counted(values, units, calendar, "time", **attributes)


NAT = np.iinfo(np.int64).min


@pytest.mark.filterwarnings("ignore::xarray.SerializationWarning")
@pytest.mark.parametrize(
    "coordinates",
    [
        [times([0, 1], "days since 1850-01-01"), times([0, 1], "days since 2200-01-01")],
        [times([0, 1], "nanoseconds since 1850-01-01"), times([0, 1], "nanoseconds since 2200-01-01")],
        [times([0, 1], "days since 2000-02-01", "noleap"), times([0, 6], "hours since 2000-03-01", "noleap")],
        [times([0, 1], "days since 1500-02-01"), times([0, 1], "days since 1500-03-01")],
        [times([0, NAT], "days since 2000-01-01"), times([NAT, 3], "hours since 2000-02-01")],
        [
            times([0.5, np.nan], "days since 2000-01-01"),
            times([-1, 3], "hours since 2000-02-01", _FillValue=-1),
        ],
        [
            times([0, 1], "days since 2000-01-01", _FillValue=1),
            times([1, 2], "days since 2000-01-01", _FillValue=2),
        ],
        [times([0, 1], "days since 2000-01-01", scale_factor=0.5), times([0, 1], "days since 2000-02-01")],
    ],
)
def test_joined_times_are_the_inputs_dates(coordinates, length):
    paths = with_coordinates(*coordinates)
    right = np.concatenate([xarray.load_dataset(path).time.values for path in paths])
    np.testing.assert_array_equal(joined(paths).time.values, right)


@pytest.mark.parametrize("second_units", ["days since 2000-01-01", "days since 2000-02-01"])
def test_the_first_files_valid_range_does_not_mask_later_times(second_units):
    first = times([0, 1], "days since 2000-01-01", valid_range=[0, 1], actual_range=[0, 1])
    joined(with_coordinates(first, times([2, 3], second_units)))
    with h5py.File("v.h5") as file:
        shift = 31 * ("02" in second_units)
        assert file["time"][...].tolist() == [0, 1, 2 + shift, 3 + shift]
        assert file["time"].attrs["units"] == "days since 2000-01-01"
        assert not {"valid_range", "actual_range"} & set(file["time"].attrs)


def test_the_edges_of_cells_are_joined_with_their_times():
    def month(start):
        edges = {"edges": (("time", "two"), [[0, 0.5], [0.5, 2]])}
        return times([0, 1], f"days since {start}", bounds="edges") | edges

    paths = with_coordinates(month("2000-01-01"), month("2000-02-01"))
    right = xarray.concat(map(xarray.load_dataset, paths), "time", coords="minimal", compat="override")
    np.testing.assert_array_equal(joined(paths).edges, right.edges)
    with h5py.File("v.h5") as file:
        assert file["edges"].attrs["units"] == file["time"].attrs["units"]


@pytest.fixture
def days():
    random = np.random.default_rng(0)
    variables = {
        "d": (("time", "y", "x"), random.random((3, 2, 4))),
        "w": (("time", "x"), 1 + random.random((3, 4))),
        "area": (("x", "y"), 1 + random.random((4, 2))),
    }
    dates = np.array(["2020-01-01", "2020-01-02", "2020-03-01"], "M8[ns]")
    return xarray.Dataset(
        variables, {"time": dates, "y": [5, 6], "run": ("time", list("aab")), "height": 2.0}
    )


def test_a_scalar_that_differs_is_repeated_along_the_joined_axis(days):
    paths = written([days.isel(time=k) for k in range(3)])
    with pytest.warns(UserWarning, match="--stack") as caught:
        result = joined(paths)
    assert "--stack time" in str(caught[1].message)
    assert result.time.dims == ("y",)
    assert result.time.values.tolist() == days.time.values.repeat(2).tolist()
    assert result.run.values.tolist() == list("aaaabb")
    assert result.height.item() == 2


@pytest.mark.parametrize("count", [1, 3])
@pytest.mark.parametrize("axis", [None, "time", "y,x"])
@pytest.mark.parametrize("weights", ["w", "area"])
def test_files_are_stacked_along_a_new_axis(weights, axis, count, days):
    days = days.isel(time=slice(count))
    paths = written([days.isel(time=k) for k in range(count)])
    flags = ["--stack", "time", "--weights", weights, "--dense", *["--axis", axis] * bool(axis)]
    assert main(["project", *paths, "v.h5", *flags]) == 0
    assert verify(paths, "v.h5").ok
    result = xarray.load_dataset("v.h5", engine="netcdf4")
    right = project(days.d, Simplex(weights=days[weights]), axis=axis and axis.split(","))
    xarray.testing.assert_allclose(result.v.drop_vars("run"), days.d.copy(data=right).drop_vars("run"))
    assert np.ravel(result.run).tolist() == days.run.values.tolist()
    assert (result.format_version, result.attrs["stack"]) == (3, "time")


def test_stacking_arrays_without_names_single_numbers_and_fits(days):
    rows = np.array([[0.25, 0.75, 1], [2, 0, 1]])
    paths = [save(f"{k}.h5", d=row, w=row + 1, time=10 * k, one=row[0]) for k, row in enumerate(rows)]
    result = joined(paths, Simplex(weights=Address("", "w")), stack="time", axis=1)
    assert np.array_equal(result.v, project(rows, Simplex(weights=rows + 1), axis=1))
    assert result.time.values.tolist() == [0, 10]
    assert joined(paths, dataset="one", stack="run").v.values.tolist() == [0.25, 2]

    least_squares_file([[1, 0], [0, 1], [1, 1]], paths, "x.h5", stack="run", axis=1)
    assert load_result("x.h5").to_dense() == pytest.approx(np.array([[0.25, 0.75], [1, 0]]))
    assert verify(paths, "x.h5").ok

    for stack, cause in [
        ("y", "has a dimension 'y' already"),
        ("run", "has 3 values"),
        (0, "name of the new axis"),
    ]:
        with pytest.raises(InputError, match=cause):
            project_file(written([days, days]), "v.h5", stack=stack)


def test_cftime_is_imported_only_for_dates():
    paths = with_coordinates({"x": GRID}, {"x": GRID})
    code = f"import sys, mpiproj; mpiproj.project_file({paths}, 'v.h5', dense=True); print('cftime' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, timeout=240).stdout == b"False\n"


def random_series(random):
    """Files that xarray writes of one series, each encoded in its own way; and whether one has been spoiled."""
    calendar = random.choice(["standard", "noleap", "360_day"])
    start = f"{random.choice([1850, 1999, 2200])}-02-27"
    frequency = random.choice(["D", "6h", "90min"])
    dates = xarray.date_range(
        start, periods=9, freq=frequency, calendar=calendar, use_cftime=calendar != "standard"
    )
    inner = [GRID + 0.1, IDS, np.array(list("abc")), dates[:3]][random.integers(4)]
    d = (("time", "x"), random.integers(1, 99, (6, 3)) / 4, {"units": "mm"})
    whole = xarray.Dataset(
        {"d": d}, {"time": dates[:6], "x": inner, "ship": ("time", random.integers(9, size=6) / 4)}
    )
    parts = [whole.isel(time=part) for part in (slice(0, 2), slice(2, 3), slice(3, 6))]

    spoiled = random.integers(1, 3)
    other_inner = [inner[::-1], dates[3:6], GRID + 0.11][random.integers(3)]
    fault = random.choice(["", "", "", "x", "units", "scalar"])
    if fault == "x":
        parts[spoiled] = parts[spoiled].assign_coords(x=other_inner)
    elif fault == "units":
        parts[spoiled]["d"] = parts[spoiled].d.assign_attrs(units="m")
    elif fault == "scalar":
        parts = [part.assign_coords(member=k // spoiled) for k, part in enumerate(parts)]

    def of_time():
        units = f"{random.choice(['days', 'hours', 'seconds'])} since {random.choice([start, '1990-01-01 06:00'])}"
        return [{}, {"units": units, "dtype": "f8"}, {"units": f"minutes since {start}", "dtype": "i4"}][
            random.integers(3)
        ]

    def packed():
        fill = int(random.integers(-9, -1))
        return [{}, {"dtype": "f4"}, {"dtype": "i2", "scale_factor": 0.25, "_FillValue": fill}][
            random.integers(3)
        ]

    encodings = []
    for part in parts:
        of_x = of_time() if part.x.dtype.kind == "M" or hasattr(part.x.values[0], "calendar") else {}
        if part.x.dtype.kind == "f" and random.integers(2):
            of_x = {"dtype": "f4"}
        encodings.append({"time": of_time(), "d": packed(), "ship": packed(), "x": of_x})
    return written(parts, encodings), whole, bool(fault)


@pytest.mark.parametrize("seed", range(60))
def test_joining_matches_xarray_or_says_why_not(seed):
    with warnings.catch_warnings(action="ignore"):
        paths, whole, is_spoiled = random_series(np.random.default_rng(seed))
    if is_spoiled:
        with pytest.raises((InputError, UserWarning), match=r"its coordinate x|has the units|--stack member"):
            joined(paths)
        return
    right = xarray.concat(map(xarray.load_dataset, paths), "time", join="override").d
    result = joined(paths).v
    # xarray decodes a time that is stored as a float with an error of up to a microsecond.
    assert result.indexes["time"].equals(whole.indexes["time"])
    assert (abs(result.indexes["time"] - right.indexes["time"]) <= np.timedelta64(2, "us")).all()
    xarray.testing.assert_equal(result.drop_vars("time"), right.drop_vars("time"))
    assert result.units == "mm"


@pytest.mark.parametrize(
    "epoch",
    [
        "T06Z",
        " 06 UTC",
        " 0600",
        "  06:00:00",
        " 6:0:0.0",
        " 00:00:00 -6:00",
        "T07:30+0130",
        " 06:00:00 0:00",
    ],
)
def test_every_part_of_an_epoch_counts(epoch):
    units = ["hours since 2000-12-31", f"hours since 2001-01-01{epoch}"]
    result = joined(with_coordinates(*({"time": ("time", [0, 1], {"units": each})} for each in units)))
    assert result.time.values[2] == np.datetime64("2001-01-01T06")


def test_an_epoch_that_is_not_understood_is_not_half_read():
    units = ["hours since 2001-01-01", "hours since 2001-01-01 at noon"]
    with pytest.raises(InputError, match="its coordinate x counts hours since 2001-01-01 at noon"):
        joined(with_coordinates(*({"x": ("x", [0, 1, 2], {"units": each})} for each in units)))


def test_ids_that_no_one_type_holds_are_not_rounded():
    ids = [np.array([2**60 + 1, 2**60 + 2], dtype) for dtype in (np.int64, np.uint64)]
    with pytest.warns(UserWarning, match="no one type holds all its numbers"):
        result = joined(with_coordinates(*({"time": each} for each in ids)))
    assert "time" not in result.coords


def test_files_are_stacked_by_a_name():
    result = joined(with_coordinates({"scenario": "low"}, {"scenario": "high"}), stack="scenario")
    assert result.scenario.values.tolist() == ["low", "high"]
