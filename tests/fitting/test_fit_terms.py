"""Weights of rows, ridge, the intercept and the error of a fit: in memory, in files and in verify."""

import shutil

import h5py
import numpy as np
import pytest
from fit_cases import SETS, assert_no_worse_than_a_qp_solver, problem, seeds
from peers import pandas, xarray
from running import ROOT, save

from mpiproj import (
    CappedSimplex,
    InputError,
    NonNegative,
    Simplex,
    least_squares,
    least_squares_file,
    load_result,
)
from mpiproj.cli import main
from mpiproj.files import tiles
from mpiproj.verify import verify

pytestmark = pytest.mark.quick


def draw_terms(random, ys):
    """Options of a fit, and y with gaps. Each vector keeps its first entry."""
    weights = 10 ** random.uniform(-2, 2, ys.shape) * (random.random(ys.shape) < 0.8)
    weights[:, 0] = 1
    has_gap = random.random(ys.shape) < random.choice([0, 0.2])
    has_gap[:, 0] = False
    options = {
        "sample_weight": [None, weights[0], weights][random.integers(3)],
        "ridge": random.choice([0, 0, 1e-9, 0.3]),
        "intercept": random.random() < 0.5,
        "nan_policy": "omit",
    }
    return np.where(has_gap, np.nan, ys + options["intercept"] * 10 * random.normal()), options


@pytest.mark.slow
@pytest.mark.parametrize("set_name", SETS)
def test_no_qp_solver_does_better_with_any_options(set_name, solvers):
    for seed in seeds(30):
        A, ys, w = problem(seed)
        ys, options = draw_terms(np.random.default_rng([seed, len(set_name)]), ys)
        onto = SETS[set_name](w)
        fits = least_squares(A, ys, onto, axis=1, full_output=True, **options)
        assert onto.contains(fits.x, axis=1).all(), seed
        given = options["sample_weight"]
        all_weights = np.where(np.isnan(ys), 0, 1 if given is None else given)
        for y, weights, x, b, rmse in zip(np.nan_to_num(ys), all_weights, *fits, strict=True):
            terms = {"weights": weights, "ridge": options["ridge"], "intercept": options["intercept"]}
            assert_no_worse_than_a_qp_solver(A, y, x, onto, **terms)
            rounding = 1e-13 * (np.abs(A) @ np.abs(x) + np.abs(y)).max()
            right_b = np.average(y - A @ x, weights=weights) if options["intercept"] else 0
            assert b == pytest.approx(right_b, abs=rounding), seed
            assert rmse == pytest.approx(
                np.average((A @ x + b - y) ** 2, weights=weights) ** 0.5, abs=rounding
            ), seed
        source = save("y.h5", y=ys.astype(["f8", "f4"][seed % 5 == 0]))
        least_squares_file(A, source, "x.h5", onto, axis=1, **options)
        assert verify("y.h5", "x.h5").problem is None, seed


BAD_BAND = np.array([[1, 0], [0, 1], [np.nan, np.nan]])


@pytest.mark.parametrize(
    ("last", "options"),
    [
        (np.nan, {"nan_policy": "omit"}),
        (np.nan, {"sample_weight": [1, 1, 0]}),
        (np.inf, {"sample_weight": [1, 1, 0], "nan_policy": "propagate"}),
        (7, {"sample_weight": [[1, 2, 0], [3, 1, 0]]}),
        (np.nan, {"sample_weight": [[1, 2, np.nan], [3, 1, 1]], "nan_policy": "omit"}),
    ],
)
def test_a_row_that_is_left_out_may_be_nan(last, options, solvers):
    y = np.array([[0.25, 0.75, last], [0.5, 0.5, last]])
    np.testing.assert_allclose(least_squares(BAD_BAND, y, axis=1, **options), y[:, :2], atol=1e-15)
    least_squares_file(BAD_BAND, save("y.h5", y=y), "x.h5", axis=1, **options)
    assert verify("y.h5", "x.h5").problem is None
    with h5py.File("x.h5") as file:
        assert file.attrs["format_version"] == 3


@pytest.mark.parametrize(
    ("A", "y", "options", "message"),
    [
        (
            BAD_BAND,
            [[1, 1, np.nan], [1, 1, 1]],
            {"nan_policy": "omit"},
            r"\(2, 0\), .* not left out at index 2 of row 1",
        ),
        (
            BAD_BAND,
            [[1, 1, 1]] * 2,
            {"sample_weight": [[1, 1, 0], [1, 1, 1]]},
            "not left out at index 2 of row 1",
        ),
        (
            BAD_BAND,
            [[1, 1, np.nan]],
            {"nan_policy": "propagate"},
            r"at \(2, 0\); such a row has to be left out",
        ),
        (BAD_BAND[2:], [[np.nan]], {"nan_policy": "omit"}, r"NaN or infinite at \(0, 0\)"),
        (np.eye(2), [[1, 1]], {"sample_weight": [1, -1]}, "sample_weight is -1.0 at index 1;"),
        (np.eye(2), [[1, 1]] * 2, {"sample_weight": [[1, 1], [1, np.nan]]}, "is nan at index 1 of row 1"),
        (
            np.eye(2),
            [[1, 1]] * 2,
            {"sample_weight": [[1, 1], [np.inf, 1]], "nan_policy": "omit"},
            "inf at index 0",
        ),
        (np.eye(2), [[1, 1]], {"sample_weight": [0, 0], "nan_policy": "omit"}, "zero for all entries,"),
        (np.eye(2), [[1, 1]] * 2, {"sample_weight": [[1, 1], [0, 0]]}, "zero for all entries of row 1"),
        (np.eye(2), [[1, 1], [np.nan, 1]], {"sample_weight": [[1, 2], [1, 0]]}, "NaN at index 0 of row 1"),
        (np.eye(2), [[1, 1]] * 3, {"sample_weight": [1, 1, 1]}, "a value for each of the 2 rows of A"),
        (np.eye(2), [[1, 1]], {"sample_weight": [1j, 1]}, "must be real"),
        (np.eye(2), [[1, 1]], {"ridge": -1}, "ridge must be finite and not negative"),
        (np.eye(2), [[1, 1]], {"intercept": "yes"}, "intercept must be True or False"),
        (
            np.eye(2),
            [[1, 1]] * 2,
            {"onto": Simplex([1, np.nan]), "nan_policy": "omit"},
            "radius of row 1 must be finite",
        ),
    ],
)
def test_bad_input(A, y, options, message, solvers):
    with pytest.raises(InputError, match=message):
        least_squares(A, y, axis=1, **options)


@pytest.mark.parametrize("policy", ["omit", "propagate"])
def test_a_vector_with_no_weight_is_left_out(policy):
    weights = [[1, 1], [0, 0]]
    fit = least_squares(
        np.eye(2), [[1, 1]] * 2, axis=1, sample_weight=weights, nan_policy=policy, full_output=True
    )
    np.testing.assert_array_equal(fit.x, [[0.5, 0.5], [np.nan, np.nan]])
    np.testing.assert_array_equal(fit.rmse, [0.5, np.nan])
    np.testing.assert_array_equal(fit.intercept, [0, np.nan])


@pytest.mark.parametrize("scale", [1e-300, 1, 1e300])
@pytest.mark.parametrize("shape", [(9,), (4, 9)])
def test_whole_weights_repeat_their_rows(scale, shape, solvers):
    random = np.random.default_rng(0)
    A = random.random((9, 4))
    y = random.random((4, 9))
    counts = random.integers(0, 4, shape)
    x = least_squares(A, y, axis=1, sample_weight=scale * counts, ridge=scale * 0.2, intercept=True)
    for row, repeats in enumerate(np.broadcast_to(counts, y.shape)):
        right = least_squares(A.repeat(repeats, axis=0), y[row].repeat(repeats), ridge=0.2, intercept=True)
        np.testing.assert_allclose(x[row], right, atol=1e-13)


def test_an_intercept_takes_up_large_offsets_and_fill_values(solvers):
    random = np.random.default_rng(0)
    A = random.integers(0, 99, (12, 3)) / 8
    y = A @ [0.25, 0.5, 0.25] + np.array([[1e9], [-3]])
    y[:, 0] = np.nan
    A[0] = 1e30
    fit = least_squares(A + 1e6, y, axis=1, intercept=True, nan_policy="omit", full_output=True)
    np.testing.assert_allclose(fit.x, [[0.25, 0.5, 0.25]] * 2, atol=1e-9)
    np.testing.assert_allclose(fit.intercept, [1e9 - 1e6, -3 - 1e6], rtol=1e-12)


@pytest.mark.parametrize("options", [{}, {"ridge": 0.5, "intercept": True}])
@pytest.mark.parametrize("no_data", [1e160, -1.797e308])
def test_a_row_that_is_left_out_may_be_huge(no_data, options, solvers):
    random = np.random.default_rng(0)
    A = random.random((8, 3))
    y = random.random(8)
    right = least_squares(A[1:], y[1:], full_output=True, **options)
    A[0] = no_data
    y[0] = np.nan
    found = least_squares(A, y, nan_policy="omit", full_output=True, **options)
    np.testing.assert_allclose(np.hstack(found), np.hstack(right), atol=1e-14)
    least_squares_file(A, save("y.h5", y=y), "x.h5", nan_policy="omit", **options)
    assert verify("y.h5", "x.h5").problem is None


@pytest.mark.parametrize(("of_A", "of_y"), [(1e-170, 1e-170), (1e170, 1e170), (1, 1e-170), (1e170, 1)])
def test_the_error_at_extreme_scales(of_A, of_y):
    A = np.array([[1.0, 0], [0, 1], [0, 0]]) * of_A
    y = np.array([1, 2, 3**0.5]) * of_y
    assert least_squares(A, y, NonNegative(), full_output=True).rmse / of_y == pytest.approx(1)
    least_squares_file(A, save("y.h5", y=y), "x.h5", NonNegative())
    assert verify("y.h5", "x.h5").problem is None


@pytest.mark.parametrize("shape", [(3,), (1, 3)])
def test_the_weights_of_a_single_vector_are_its_own(shape):
    y = np.reshape([0.25, 0.75, np.nan], shape)
    options = {"axis": -1, "nan_policy": "omit"}
    assert least_squares(np.eye(3, 2), y, sample_weight=y, **options).ravel() == pytest.approx([0.25, 0.75])
    assert np.isnan(least_squares(np.eye(3, 2), y, sample_weight=np.zeros(shape), **options)).all()


def test_a_constant_column_is_not_used_to_fit_with_its_rounding(solvers):
    random = np.random.default_rng(0)
    A = np.c_[random.random(20), np.full(20, 0.1)]
    y = random.random((30, 20))
    x = least_squares(A, y, NonNegative(), axis=1, sample_weight=random.random(20), intercept=True)
    assert not x[:, 1].any()


def test_weights_are_paired_by_their_labels():
    A = pandas.DataFrame([[1.0, 0], [0, 1], [5, 5]], list("abc"))
    weights = pandas.Series({"c": 0, "a": 1, "b": 2})
    for y in (pandas.Series({"b": 0.75, "c": 9, "a": 0.25}), [0.25, 0.75, 9]):
        assert least_squares(A, y, sample_weight=weights) == pytest.approx([0.25, 0.75])
    with pytest.raises(InputError, match="labels of sample_weight and of the rows of A differ"):
        least_squares(A, [1, 1, 1], sample_weight=weights.rename({"b": "z"}))


def test_float32_gives_float32():
    fit = least_squares(np.eye(2), np.float32([[1, 2]]), axis=1, intercept=True, full_output=True)
    assert {each.dtype for each in fit} == {np.dtype(np.float32)}
    assert [each.tolist() for each in fit] == [[[0, 1]], [1], [0]]


@pytest.mark.parametrize("tile", [1 << 19, 20])
@pytest.mark.parametrize("weights", ["good", "trust"])
def test_the_command_on_joined_files(weights, tile, monkeypatch):
    monkeypatch.setattr(tiles, "TILE", tile)
    monkeypatch.setattr(tiles, "LARGEST_TILE", 2 * tile)
    random = np.random.default_rng(0)
    data = {
        "y": (("row", "band", "x"), random.random((4, 6, 5)), {"units": "W"}),
        "A": (("band", "kind"), random.random((6, 3))),
        "good": ("band", [1, 1, 0, 1, 0.5, 1]),
        "trust": (("x", "row", "band"), random.random((5, 4, 6))),
    }
    cube = xarray.Dataset(data, {"row": np.arange(4), "band": np.arange(6), "rmse": ("x", np.arange(5.0))})
    cube.y[0, :, 0] = np.nan
    cube.isel(row=slice(3)).to_netcdf("0.nc")
    cube.isel(row=slice(3, 4)).to_netcdf("1.nc")
    flags = f"--dataset y --axis band --nan-policy omit --matrix A --ridge 0.1 --intercept --sample-weight {weights}"
    for _ in range(2):  # a result is replaced without --force
        assert main(["least-squares", "0.nc", "1.nc", "x.h5", *flags.split()]) == 0
    assert verify(["0.nc", "1.nc"], "x.h5").problem is None

    in_order = cube[weights].broadcast_like(cube.y).transpose(*cube.y.dims).to_numpy()
    options = {"sample_weight": in_order, "ridge": 0.1, "intercept": True, "nan_policy": "omit"}
    right = least_squares(cube.A.to_numpy(), cube.y.to_numpy(), axis=1, full_output=True, **options)
    result = xarray.load_dataset("x.h5", engine="netcdf4")
    for name, values in zip(("v", "intercept", "rmse"), right, strict=True):
        np.testing.assert_allclose(result[name], values, atol=1e-14)
    assert result.rmse.dims == ("row", "x")
    assert result.rmse.units == "W"
    assert result.rmse_.to_numpy().tolist() == [0, 1, 2, 3, 4]


@pytest.mark.parametrize("is_stacked", [False, True])
@pytest.mark.parametrize("name", ["by_time", "turned", "fixed"])
def test_a_bound_is_joined_as_the_data_is(name, is_stacked):
    random = np.random.default_rng(0)
    upper = random.uniform(0.34, 0.6, (3, 3))
    data = {
        "y": (("time", "band"), random.random((3, 6))),
        "A": (("band", "kind"), random.random((6, 3))),
        "by_time": (("time", "kind"), upper),
        "turned": (("kind", "time"), upper.T[::-1]),
        "fixed": ("kind", upper[0]),
    }
    series = xarray.Dataset(data, {"time": [10, 20, 30], "kind": ["a", "b", "c"]})
    parts = [0, 1, 2] if is_stacked else [slice(2), slice(2, 3)]
    paths = [f"{k}.nc" for k in range(len(parts))]
    for path, part in zip(paths, parts, strict=True):
        series.isel(time=part).to_netcdf(path)
    flags = f"--dataset y --axis band --matrix A --onto capped-simplex --upper {name}".split()
    if is_stacked:
        flags += ["--stack", "time"]
    assert main(["least-squares", *paths, "x.h5", *flags]) == 0
    assert verify(paths, "x.h5").problem is None

    caps = series[name].broadcast_like(series.by_time).transpose("time", "kind").to_numpy()
    right = least_squares(series.A.to_numpy(), series.y.to_numpy(), CappedSimplex(upper=caps), axis=1)
    np.testing.assert_allclose(load_result("x.h5").to_dense(), right, atol=1e-14)


def test_a_coordinate_called_intercept_is_not_taken_for_one():
    y = xarray.DataArray(np.eye(2), {"intercept": [5.0, 6.0]}, ("intercept", "band"), name="y")
    y.to_netcdf("y.nc")
    least_squares_file(np.eye(2), "y.nc", "x.h5", axis=1, ridge=1)
    assert verify("y.nc", "x.h5").problem is None


def test_a_plain_fit_keeps_its_format_version_and_has_an_rmse():
    least_squares_file(np.eye(2), save("y.h5", y=[1.0, 1.0]), "x.h5")
    with h5py.File("x.h5") as file:
        assert file.attrs["format_version"] == 2
        assert file["rmse"][()] == 0.5
        assert "intercept" not in file


@pytest.mark.parametrize(
    ("name", "words"),
    [("rmse", "the rmse is"), ("intercept", "the intercept is"), ("sample_weight", "gap"), ("ridge", "gap")],
)
def test_verify_sees_a_change_to_any_term(name, words):
    random = np.random.default_rng(0)
    A = 1e4 + random.random((9, 4))
    options = {"sample_weight": random.random(9), "ridge": 0.5, "intercept": True}
    least_squares_file(
        A, save("y.h5", y=random.random((3, 9))), "right.h5", CappedSimplex(upper=0.9), axis=1, **options
    )
    assert verify("y.h5", "right.h5").ok
    with h5py.File(shutil.copy("right.h5", "x.h5"), "r+") as file:
        if name == "ridge":
            file.attrs[name] = 0.51
        else:
            file[name][1] *= 1.01
    assert words in verify("y.h5", "x.h5").problem


def test_the_file_of_the_weights_is_never_replaced():
    np.save("s.npy", np.ones(2))
    words = [
        "least-squares",
        save("y.h5", y=np.ones(2), A=np.eye(2)),
        "s.npy",
        "--dataset",
        "y",
        "--matrix",
        "A",
    ]
    assert main([*words, "--sample-weight-file", "s.npy", "--force"]) == 2
    assert np.load("s.npy").tolist() == [1, 1]


def test_the_help_offers_only_what_a_fit_takes(capsys):
    assert main(["least-squares", "--help"]) == 0
    words = capsys.readouterr().out
    assert "non-negative" in words
    assert "parity" not in words
    assert "own sum" not in words


def test_format_version_3_opens():
    folder = ROOT / "tests" / "formats"
    assert verify(str(folder / "input-with-gaps.h5"), str(folder / "3-fit.h5")).ok
    assert load_result(folder / "3-fit.h5").to_dense() == pytest.approx(np.array([[0.6875, 0.3125], [0, 0]]))
