"""A metric, a vector's own sum, radii in a dataset and the non-negative orthant: in files, and in `verify`."""

import cases
import h5py
import numpy as np
import oracle
import pytest
import running
from peers import xarray as xr
from running import save

from mpiproj import (
    CappedSimplex,
    InputError,
    L1Ball,
    NonNegative,
    Simplex,
    least_squares,
    load_result,
    project,
    project_file,
)
from mpiproj.files import tiles
from mpiproj.sets import pairing
from mpiproj.verify import verify


def stored(path, name="v"):
    with h5py.File(path) as file:
        return file[name][()]


def version_of(path):
    with h5py.File(path) as file:
        return file.attrs["format_version"]


@pytest.fixture(params=["held", "streamed"])
def tiling(request, monkeypatch):
    if request.param == "streamed":
        monkeypatch.setattr(tiles, "LARGEST_TILE", 16)
        monkeypatch.setattr(tiles, "TILE", 8)
        monkeypatch.setattr(pairing, "_LOADED", 2)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("set_name", cases.OWN_SETS)
def test_own_sums_with_a_metric(set_name, dtype, tiling):
    d, area = cases.field((6, 40), dtype=dtype)
    d = cases.with_holes(d)
    d[1] = -0.5  # no set reaches this sum
    metric = cases.wild_metric(40)
    onto = cases.OWN_SETS[set_name](area)
    save("d.h5", d=d)
    for dense in (False, True):
        summary = project_file("d.h5", "v.h5", onto, metric=metric, axis=1, nan_policy="omit", dense=dense)
        assert (summary.radius, summary.skipped, version_of("v.h5")) == (None, 2, 3)
        assert verify("d.h5", "v.h5").problem is None
    for row, result in zip(d, stored("v.h5"), strict=True):
        oracle.assert_right_with_missing(result, row, onto, "omit", metric)


@pytest.mark.parametrize(
    "set_name", ["simplex", "weighted ball", "ball with a centre", "knapsack", "ball in a box"]
)
@pytest.mark.parametrize("input_name", ["normal", "offset", "every scale"])
def test_one_vector_with_a_stored_metric(input_name, set_name):
    d, onto = cases.case(input_name, set_name, 300, 2.0)
    metric = cases.wild_metric(300)
    save("d.h5", d=d, m=metric)
    with h5py.File("d.h5") as file:
        project_file("d.h5", "v.h5", onto, metric=file["m"], dataset="d")
    oracle.assert_accurate(load_result("v.h5").to_dense(), d, onto, metric=metric)
    assert verify("d.h5", "v.h5").problem is None


def test_verify_objects_to_a_wrong_metric_sum_or_bound():
    d, area = cases.field((3, 50))
    onto = CappedSimplex("own", upper=0.9, weights=area)
    save("d.h5", d=d)
    right = project(d, onto, metric=area, axis=1)
    barely_over = np.where(right == 0.9, np.nextafter(0.9, 1), right)
    other_sum = project(d, CappedSimplex(1.001 * d @ area, upper=0.9, weights=area), metric=area, axis=1)
    for v, words in (
        (project(d, onto, axis=1), "no one threshold"),
        (other_sum, "the weighted sum is"),
        (barely_over, "is not one that this input and set allow"),
    ):
        project_file("d.h5", "v.h5", onto, metric=area, axis=1, dense=True)
        with h5py.File("v.h5", "r+") as file:
            file["v"][...] = v
        assert words in verify("d.h5", "v.h5").problem


def test_a_huge_entry_does_not_loosen_the_check_of_a_given_radius():
    save("d.h5", d=np.float32([0.5, 0.2, -1e9]))
    for v, words in (([0, 0, 0], "the weighted sum is 0"), ([0.5, 0.5, 0], "no one threshold")):
        project_file("d.h5", "v.h5", metric=2.0, dense=True)
        assert verify("d.h5", "v.h5").ok
        with h5py.File("v.h5", "r+") as file:
            file["v"][...] = v
        assert words in verify("d.h5", "v.h5").problem


def test_the_limiter_as_one_command():
    rain, _ = cases.field((4, 6, 8), dtype=np.float32)
    area = np.cos(np.linspace(-1.4, 1.4, 6))
    units = {"units": "mm/day", "long_name": "rain", "standard_name": "precipitation_flux"}
    xr.Dataset({"pr": (("time", "lat", "lon"), rain, units), "area": ("lat", area)}).to_netcdf("rain.nc")
    flags = "--dataset pr --axis lat,lon --weights area --metric area --radius own --dense"
    summary = running.summary("project", "rain.nc", "fixed.nc", *flags.split(), ranks=2)
    assert (summary["radius"], summary["vectors"]) == (None, 4)
    cells = np.repeat(area, 8)
    with xr.open_dataset("fixed.nc") as fixed:
        assert fixed.v.attrs == units
        for day, result in zip(rain, fixed.v.to_numpy(), strict=True):
            oracle.assert_accurate(result.ravel(), day.ravel(), Simplex("own", weights=cells), metric=cells)
    assert running.summary("verify", "rain.nc", "fixed.nc")["ok"]


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--axis 1 --metric bad", "the metric is zero or negative at index 2 of row 0"),
        ("--axis 1 --radius bad", "radius has shape (4,), which does not fit the vectors, (3,)"),
        ("--radius bad", "radius must be one number, not an array of shape (4,)"),
        ("--axis 0 --radius bad", "the radius of row 2 must be finite and not negative"),
        ("--onto l1-ball --radius own", "a ball cannot have the radius 'own'"),
    ],
)
def test_a_bad_metric_or_radius_is_one_error_and_writes_nothing(flags, words):
    save("d.h5", d=np.ones((3, 4)), bad=[1.0, 1, -1, 1])
    before = running.snapshot()
    running.assert_one_error(running.run("project", "d.h5", "v.h5", *flags.split(), ranks=2), 2, words)
    assert running.snapshot() == before


def test_radii_in_a_dataset(tiling):
    d, _ = cases.field((5, 3, 20))
    radii = np.arange(15.0).reshape(5, 3)
    for given in (radii, radii[0], radii[:, :1]):
        save("d.h5", d=d, r=given)
        with h5py.File("d.h5") as file:
            project_file("d.h5", "v.h5", L1Ball(file["r"]), dataset="d", axis=2, dense=True)
        assert stored("v.h5") == pytest.approx(project(d, L1Ball(given), axis=2), abs=1e-15)
        assert (verify("d.h5", "v.h5").problem, version_of("v.h5")) == (None, 2)

    radii[4, 1] = -1
    with (
        h5py.File(save("d.h5", d=d, r=radii)) as file,
        pytest.raises(InputError, match=r"radius of row \(4, 1\)"),
    ):
        project_file("d.h5", "v.h5", L1Ball(file["r"]), dataset="d", axis=2)


def test_radii_are_joined_as_the_inputs_are():
    d, _ = cases.field((2, 3, 4))
    radii = np.arange(6.0).reshape(2, 3)
    for k in range(2):
        save(f"{k}.h5", d=d[k], r=radii[k], total=k + 1.0, of_columns=np.ones(4))

    def result(flags):
        running.summary("project", "0.h5", "1.h5", "v.h5", "--dense", *flags.split())
        assert verify(["0.h5", "1.h5"], "v.h5").ok
        return stored("v.h5")

    assert result("--axis 1 --radius r").sum(axis=1) == pytest.approx(radii.ravel())
    assert result("--stack day --axis 2 --radius r").sum(axis=2) == pytest.approx(radii)
    assert result("--stack day --axis 1,2 --radius total").sum(axis=(1, 2)) == pytest.approx([1, 2])
    assert result("--axis 0 --radius of_columns").sum(axis=0) == pytest.approx(np.ones(4))
    running.assert_one_error(running.run("project", "0.h5", "1.h5", "w.h5", "--radius", "total"), 2, "total")


def test_a_fit_takes_radii_in_a_dataset():
    y, _ = cases.field((5, 6))
    A, _ = cases.field((6, 3), seed=1)
    radii = np.arange(1.0, 6)
    save("y.h5", d=y, A=A, r=radii)
    running.summary("least-squares", "y.h5", "x.h5", "--matrix", "A", "--axis", "1", "--radius", "r")
    assert np.array_equal(stored("x.h5"), least_squares(A, y, Simplex(radii), axis=1))
    assert verify("y.h5", "x.h5").ok


@pytest.mark.parametrize("axis", [None, 1])
def test_the_non_negative_orthant(axis):
    d, _ = cases.field((3, 50))
    summary = project_file(save("d.h5", d=d), "v.h5", NonNegative(), axis=axis)
    assert (summary.set, summary.radius, summary.at_most, version_of("v.h5")) == (
        "non-negative",
        None,
        False,
        3,
    )
    assert np.array_equal(load_result("v.h5").to_dense(), np.maximum(d, 0))
    assert verify("d.h5", "v.h5").ok
    assert not verify(save("d.h5", d=d + 1e-9), "v.h5").ok


def test_a_coordinate_that_is_named_metric_is_not_taken_for_one():
    d, area = cases.field((3, 4))
    labelled = xr.DataArray(d, dims=["model", "metric"], coords={"metric": [1.0, 2, 3, 4]}, name="d")
    labelled.to_netcdf("d.nc")
    project_file("d.nc", "v.h5", Simplex("own"), axis=1, dense=True)
    assert (verify("d.nc", "v.h5").problem, stored("v.h5", "metric").tolist()) == (None, [1, 2, 3, 4])
    project_file("d.nc", "v.h5", Simplex("own"), axis=1, dense=True, metric=area)
    assert (verify("d.nc", "v.h5").problem, stored("v.h5", "metric").tolist()) == (None, [area.tolist()])


def test_a_dataset_that_a_user_has_added_to_an_older_result_is_not_replaced():
    project_file(save("d.h5", d=np.ones(3)), "v.h5")
    with h5py.File("v.h5", "r+") as file:
        file["metric"] = [1.0, 2, 3]
    assert verify("d.h5", "v.h5").ok
    with pytest.raises(InputError, match="--force"):
        project_file("d.h5", "v.h5")
