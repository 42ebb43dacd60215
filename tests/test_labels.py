"""One rule pairs any two labelled axes: aligned, by position, with a warning, or not at all."""

import h5py
import numpy as np
import pytest
import scipy.sparse
from peers import netCDF4, pandas, xarray, zarr
from running import ROOT

from mpiproj import (
    CappedSimplex,
    InputError,
    Simplex,
    lasso,
    least_squares,
    least_squares_file,
    load_result,
    project,
    project_file,
)
from mpiproj.arrays import comparing
from mpiproj.cli import main
from mpiproj.sets import pairing
from mpiproj.storage import coordinates
from mpiproj.storage.stored import Address
from mpiproj.verify import verify

pytestmark = [pytest.mark.quick, pytest.mark.filterwarnings("error::UserWarning")]

D = [0.9, 0.3, 0.1]
UPPER = [1, 1, 0.2]
BY_POSITION = [0.8, 0.2, 0]
REVERSED = [0.2, 0.5, 0.3]


def in_pandas(labels, other_labels):
    return project(pandas.Series(D, labels), CappedSimplex(upper=pandas.Series(UPPER, other_labels)))


def in_xarray(labels, other_labels):
    upper = xarray.DataArray(UPPER, {"x": other_labels})
    return project(xarray.DataArray(D, {"x": labels}), CappedSimplex(upper=upper))


def in_files(labels, other_labels):
    xarray.DataArray(D, {"x": labels}, name="d").to_netcdf("d.nc")
    xarray.DataArray(UPPER, {"x": other_labels}, name="u").to_netcdf("u.nc")
    project_file("d.nc", "v.h5", CappedSimplex(upper=Address("u.nc")))
    assert verify("d.nc", "v.h5").ok
    return load_result("v.h5").to_dense()


def in_a_file_and_in_memory(labels, other_labels):
    xarray.DataArray(D, {"x": labels}, name="d").to_netcdf("d.nc")
    if np.asarray(labels).dtype.kind == "m":  # older releases of xarray do not mark durations
        with netCDF4.Dataset("d.nc", "a") as file:
            file["x"].setncattr("dtype", "timedelta64[ns]")
    project_file("d.nc", "v.h5", CappedSimplex(upper=xarray.DataArray(UPPER, {"x": other_labels})))
    return load_result("v.h5").to_dense()


def as_bounds_of_a_fit(labels, other_labels):
    A = pandas.DataFrame(np.eye(3), columns=labels)
    return least_squares(A, D, CappedSimplex(upper=pandas.Series(UPPER, other_labels)))


def as_rows_of_a_fit(labels, other_labels):
    """The reversed matrix turns x around, so the bound on its last entry falls on the first."""
    A = pandas.DataFrame(np.eye(3), other_labels)
    x = least_squares(A, pandas.Series(D, labels), CappedSimplex(upper=UPPER))
    return x[::-1] if x[-1] > 0 else x


def beside_a_column_of_one(labels, other_labels):
    d = pandas.Series(D, labels).to_frame("d")
    return project(d, CappedSimplex(upper=pandas.Series(UPPER, other_labels))).ravel()


PAIRS = [
    in_pandas,
    in_xarray,
    in_files,
    in_a_file_and_in_memory,
    as_bounds_of_a_fit,
    as_rows_of_a_fit,
    beside_a_column_of_one,
]

DAYS = np.datetime64("2020-01-01", "ns") + np.arange(4) * np.timedelta64(1, "D")
LATITUDES = np.array([-58.25, -58.0, -57.75])


@pytest.mark.parametrize("paired", PAIRS)
def test_the_rule(paired):
    for labels in (list("abc"), [4, 5, 7], DAYS[:3], DAYS[1:] - DAYS[0], LATITUDES):
        assert paired(labels, labels) == pytest.approx(BY_POSITION)
        assert paired(labels, labels[::-1]) == pytest.approx(REVERSED)
        assert paired(labels, [0, 1, 2]) == pytest.approx(BY_POSITION)
        assert paired([0, 1, 2], labels) == pytest.approx(BY_POSITION)
    assert paired(LATITUDES, LATITUDES - 4e-6) == pytest.approx(BY_POSITION)
    assert paired(LATITUDES, LATITUDES[::-1] - 4e-6) == pytest.approx(REVERSED)

    with pytest.raises(InputError, match=r"'c' is at position 0 in one and at 2 in the other.*reindex"):
        paired(list("abc"), list("cxa"))
    for labels, other_labels, first_difference in [
        (list("abc"), list("abx"), "2: 'x' and 'c'"),
        ([4, 5, 6], [5, 6, 7], "0: 5 and 4"),
        (DAYS[[0, 1, 3]], DAYS[[0, 2, 3]], "1: 2020-01-03 and 2020-01-02"),
        ([2**53 + 1, 5, 6], [2.0**53, 5, 6], "0: 9007199254740992.0 and 9007199254740993"),
    ]:
        with pytest.warns(UserWarning, match=f"first at position {first_difference}"):
            assert paired(labels, other_labels) == pytest.approx(BY_POSITION)


@pytest.mark.parametrize("paired", [in_files, in_a_file_and_in_memory])
def test_dates_of_other_calendars_are_compared_as_dates(paired):
    days = xarray.date_range("2000-02-28", periods=4, calendar="noleap", use_cftime=True)
    assert paired(days[:3], days[:3][::-1]) == pytest.approx(REVERSED)
    for other in (days[1:], xarray.date_range("2000-02-28", periods=3, calendar="360_day", use_cftime=True)):
        with pytest.warns(UserWarning, match="differ"):
            assert paired(days[:3], other) == pytest.approx(BY_POSITION)


def test_times_match_however_they_were_decoded():
    hours = ("t", 60000 + np.arange(3) / 24, {"units": "days since 1850-01-01"})
    xarray.Dataset({"d": ("t", D), "u": ("t", UPPER[::-1])}, {"t": hours}).to_netcdf("d.nc")
    with netCDF4.Dataset("d.nc") as file:
        bounds = [xarray.load_dataset("d.nc", decode_times=decodes).u[::-1] for decodes in (True, False)]
        for upper in (*bounds, file["u"]):
            project_file("d.nc", "v.h5", CappedSimplex(upper=upper))
            assert load_result("v.h5").to_dense() == pytest.approx(REVERSED)


@pytest.mark.parametrize("paired", [in_files, in_a_file_and_in_memory])
def test_labels_that_are_too_many_to_hold_are_still_compared(paired, monkeypatch):
    monkeypatch.setattr(coordinates, "MOST_HELD", 2)
    monkeypatch.setattr(comparing, "_AT_ONCE", 2)
    for labels in (list("abc"), [4, 5, 7], DAYS[:3], LATITUDES):
        assert paired(labels, labels) == pytest.approx(BY_POSITION)
        assert paired(labels, [0, 1, 2]) == pytest.approx(BY_POSITION)
        with pytest.raises(InputError, match="too many to align"):
            paired(labels, labels[::-1])
    with pytest.warns(UserWarning, match="first at position 2: 7 and 6"):
        assert paired([4, 5, 6], [4, 5, 7]) == pytest.approx(BY_POSITION)


@pytest.mark.parametrize("as_matrix", [np.asarray, scipy.sparse.csr_array, lambda A: pandas.DataFrame(A)])
def test_y_lends_its_labels_to_the_rows_of_a_lasso(as_matrix):
    A = as_matrix(np.ones((2, 1)))
    y = pandas.Series({"a": 1.0, "b": 5.0})
    weights = pandas.Series({"b": 0.0, "a": 1.0})
    assert lasso.fit(A, y, 9, sample_weight=weights).x == pytest.approx([1])
    with pytest.warns(UserWarning, match="sample_weight has the index of y in another order"):
        model = lasso.ConstrainedLasso(9, fit_intercept=False).fit(A, y, sample_weight=weights)
    assert model.coef_ == pytest.approx([1])


def test_y_lends_its_labels_to_the_groups():
    random = np.random.default_rng(0)
    A = random.standard_normal((12, 2))
    y = pandas.Series(A[:, 0] + random.normal(0, 0.5, 12), list("abcdefghijkl"))
    groups = pandas.Series(np.arange(12) // 4, y.index)
    right = lasso.ConstrainedLassoCV([0.1, 1, 9], cv=3).fit(A, y, groups=groups)
    with pytest.warns(UserWarning, match="groups has the index of y in another order"):
        model = lasso.ConstrainedLassoCV([0.1, 1, 9], cv=3).fit(
            A, y, groups=groups.iloc[random.permutation(12)]
        )
    np.testing.assert_array_equal(model.mse_path_, right.mse_path_)


def test_the_radii_follow_the_rule():
    d = pandas.DataFrame(np.ones((3, 2)), list("abc"))
    with pytest.raises(InputError, match="'c' is at position 0"):
        project(d, Simplex(pandas.Series([2, 4, 6], list("cxa"))), axis=1)
    assert project(d, Simplex(pandas.Series({"all": 4})), axis=1).tolist() == [[2, 2]] * 3


def test_one_label_does_not_serve_a_whole_vector():
    A = pandas.DataFrame(np.eye(3), columns=["Idaho", "Utah", "Texas"])
    utah = pandas.Series({"Utah": 0.4})
    for call in (
        lambda: least_squares(A, D, CappedSimplex(upper=utah)),
        lambda: least_squares(A.to_numpy(), D, CappedSimplex(upper=utah)),
        lambda: project(A, CappedSimplex(upper=utah), axis=1),
        lambda: project(A.to_numpy(), Simplex(weights=utah), axis=1),
        lambda: project(A, CappedSimplex(upper=A[["Utah"]] + 0.4), axis=1),
    ):
        with pytest.raises(InputError, match="the one label 'Utah' along an axis of 3"):
            call()
    for upper in (utah.to_numpy(), utah.reset_index(drop=True)):
        assert least_squares(A, D, CappedSimplex(upper=upper)) == pytest.approx([0.4, 0.4, 0.2])
    with pytest.warns(UserWarning, match="upper has the one label 'Utah', and is used for all 3"):
        assert least_squares(A, D, CappedSimplex(upper=utah.to_xarray())) == pytest.approx([0.4, 0.4, 0.2])
    one_row = pandas.DataFrame([[0.4] * 3], ["cap"], A.columns)
    assert project(A, CappedSimplex(upper=one_row), axis=1)[0] == pytest.approx([0.4, 0.3, 0.3])


def test_parameters_are_compared_with_each_other_where_d_has_no_labels():
    lower = pandas.Series(0.0, list("abc"))
    for d in (np.array(D), pandas.Series(D), xarray.DataArray(D, dims="x")):
        assert project(d, CappedSimplex(lower=lower, upper=lower + UPPER)) == pytest.approx(BY_POSITION)
        with pytest.raises(InputError, match="d has none to go by"):
            project(d, CappedSimplex(lower=lower, upper=(lower + UPPER)[::-1]))
        with pytest.raises(InputError, match="'c' is at position"):
            project(d, CappedSimplex(lower=lower, upper=pandas.Series(UPPER, list("cxa"))))
    with pytest.raises(InputError, match="none to go by"):
        least_squares(np.eye(3), D, CappedSimplex(lower=lower, upper=(lower + UPPER)[::-1]))
    weights = pandas.DataFrame(np.ones((3, 2)), list("abc"))
    with pytest.raises(InputError, match="none to go by"):
        project(np.ones((3, 2)), Simplex((lower + UPPER)[::-1], weights=weights), axis=1)


def test_a_stacked_table_is_paired_with_an_unstacked_one():
    d, w = (
        pandas.DataFrame(values, list("ab"), list("xyz"))
        for values in np.random.default_rng(0).random((2, 2, 3))
    )
    right = project(d, Simplex(weights=w))
    for stacked in (w.stack(), w.stack()[::-1]):
        assert np.array_equal(project(d, Simplex(weights=stacked)), right)
    assert np.array_equal(project(d.stack(), Simplex(weights=w[::-1])), right.ravel())
    with pytest.warns(UserWarning, match="differ, first at position 0"):
        project(d, Simplex(weights=w.unstack()))
    with pytest.warns(UserWarning, match="cannot be compared"):
        project(d, Simplex(weights=w.stack().set_axis(list("uvwxyz"))))


def test_a_fit_of_other_bands_is_warned_of_and_so_is_its_check():
    xarray.DataArray([D], {"pixel": [0], "band": [4, 5, 6]}, name="y").to_netcdf("y.nc")
    xarray.DataArray(np.eye(3), {"band": [14, 15, 16], "material": list("abc")}, name="A").to_netcdf("A.nc")
    with pytest.warns(UserWarning, match="the rows of A and of y differ, first at position 0: 14 and 4"):
        least_squares_file(Address("A.nc"), "y.nc", "x.h5", axis="band")
    with pytest.warns(UserWarning, match="14 and 4"):
        assert verify("y.nc", "x.h5").ok


def test_the_lasso_follows_the_rule():
    A = pandas.DataFrame(np.eye(3), list("abc"), list("uvw"))
    with pytest.raises(InputError, match="'c' is at position 0"):
        lasso.fit(A, pandas.Series(D, list("cxa")))
    with pytest.raises(InputError, match="'w' is at position 0"):
        lasso.fit(A, D).predict(A.set_axis(list("wxu"), axis=1))


def test_an_estimator_warns_when_it_moves_the_rows_of_y():
    X = pandas.DataFrame(np.random.default_rng(0).random((30, 3))).sample(frac=1, random_state=0)
    y = pandas.Series(X.to_numpy() @ [1, 2, 3])
    for model in (lasso.ConstrainedLasso(9), lasso.ConstrainedLassoCV([9])):
        with pytest.warns(UserWarning, match=r"y\.to_numpy\(\)"):
            model.fit(X, y)
        assert model.fit(X, y.to_numpy()).score(X, y.set_axis(X.index)) == pytest.approx(1)
        with pytest.warns(UserWarning, match=r"sample_weight\.to_numpy\(\)"):
            model.score(X, y.to_numpy(), sample_weight=y)


def save_anndata(path, X, obs, var):
    """As the anndata package lays a file or a store out."""
    is_zarr = path.endswith(".zarr")
    root = zarr.open_group(path, mode="w", zarr_format=2) if is_zarr else h5py.File(path, "w")
    root["X"] = np.array(X, float)
    for table, names in (("obs", obs), ("var", var)):
        group = root.create_group(table)
        group.attrs.update({"_index": "names", "encoding-type": "dataframe"})
        if is_zarr:
            group.create_array("names", shape=len(names), dtype=str)[:] = np.array(list(names), object)
        else:
            group["names"] = np.array(list(names), h5py.string_dtype())
    if not is_zarr:
        root.close()
    return path


@pytest.mark.parametrize("suffix", [".h5ad", ".zarr"])
@pytest.mark.parametrize("loaded", [100, 3])
def test_anndata_is_paired_by_its_indexes(suffix, loaded, monkeypatch):
    monkeypatch.setattr(pairing, "_LOADED", loaded)
    monkeypatch.setattr("mpiproj.arrays.columns.SHORTEST_RUN", 1)
    d = save_anndata(f"d{suffix}", [D, D], "pq", "abc")
    with h5py.File(save_anndata("u.h5ad", [UPPER, UPPER], "pq", "cba")) as file:
        project_file(d, "v.h5", CappedSimplex(upper=file["X"]), axis="var", dense=True)
    assert verify(d, "v.h5").ok
    result = xarray.load_dataset("v.h5", engine="netcdf4")
    assert result.v.sel(obs="q", var=list("abc")).values == pytest.approx(REVERSED)
    assert result.format_version == 3


def test_anndata_in_a_fit_and_in_a_join():
    cells = save_anndata("cells.h5ad", [[0.25, 0.75, 1]], ["cell"], "abc")
    by_rows = save_anndata("by rows.h5ad", [[1, 0, 1], [1, 1, 0]], ["B", "T"], "cba")
    by_columns = save_anndata("by columns.h5ad", [[1, 1], [0, 1], [1, 0]], "cba", ["B", "T"])
    for reference in (by_rows, by_columns):
        assert main(["least-squares", cells, "x.h5", "--matrix-file", reference, "--axis", "var"]) == 0
        assert verify(cells, "x.h5").ok
        x = xarray.load_dataset("x.h5", engine="netcdf4").v.sel(obs="cell").to_series()
        assert x.to_dict() == pytest.approx({"B": 0.25, "T": 0.75})
        with h5py.File(cells) as y, h5py.File(reference) as A:
            assert least_squares(A["X"], y["X"], axis=1)[0] == pytest.approx([0.25, 0.75])

    with pytest.raises(InputError, match="its coordinate var has other values: 'c' for 'a'"):
        project_file([cells, by_rows], "v.h5", axis=1)
    project_file([cells, save_anndata("more.h5ad", [D], ["other"], "abc")], "v.h5", axis=1, dense=True)
    assert xarray.load_dataset("v.h5", engine="netcdf4").obs.values.tolist() == ["cell", "other"]


def test_a_public_anndata_file_keeps_its_names(public_data):
    source = public_data / "hdf5" / "pancreas.h5ad"
    project_file(source, "v.h5", dataset="layers/Ms", axis="var", dense=True)
    result = xarray.load_dataset("v.h5", engine="netcdf4")
    with h5py.File(source) as file:
        for table in ("obs", "var"):
            assert result[table].values.tolist() == file[table]["index"].asstr()[...].tolist()


def test_an_anndata_object_is_refused_at_once():
    class AnnData:
        var_names = property(lambda self: ["a"])
        shape = (10**9, 1)

        def __len__(self):
            raise AssertionError("NumPy has begun to take it apart")

        __getitem__ = __len__

    for call in (
        lambda: project(AnnData()),
        lambda: least_squares([[1.0]], AnnData(), axis=1),
        lambda: lasso.fit(AnnData(), [1.0]),
        lambda: lasso.ConstrainedLasso().fit([[1.0]], AnnData()),
    ):
        with pytest.raises(InputError, match="pass its X"):
            call()


@pytest.mark.parametrize(
    ("name", "inputs", "warning"),
    [
        ("names", ["names.nc"], "differ, first at position 0"),
        ("genes", ["genes.h5ad"], None),
        ("noleap", ["noleap.nc"], None),
        ("stations", ["stations-0.nc", "stations-1.nc"], "went by the first file"),
    ],
)
def test_an_older_result_is_verified_as_its_writer_paired_the_inputs(name, inputs, warning, recwarn):
    """mpiproj 0.2 wrote these, and paired by position what is now aligned or refused."""
    folder = ROOT / "tests" / "formats" / "paired-by-position"
    assert verify([folder / path for path in inputs], str(folder / f"{name}.h5")).ok
    messages = [str(caught.message) for caught in recwarn if caught.category is UserWarning]
    assert [warning in message for message in messages] == ([True] if warning else [])


@pytest.mark.parametrize("form", ["member", "folder", "path"])
def test_a_zarr_array_has_the_labels_of_its_store(form):
    xarray.DataArray(D, {"x": ["a", "b", "c"]}, name="d").to_netcdf("d.nc")
    xarray.DataArray(UPPER, {"x": ["c", "b", "a"]}, name="u").to_zarr("u.zarr", zarr_format=2)
    forms = {"member": zarr.open("u.zarr")["u"], "folder": zarr.open("u.zarr/u"), "path": Address("u.zarr/u")}
    project_file("d.nc", "v.h5", CappedSimplex(upper=forms[form]))
    assert load_result("v.h5").to_dense() == pytest.approx(REVERSED)
    assert verify("d.nc", "v.h5").ok


def test_a_lone_label_that_d_has_too_is_warned_of():
    d = xarray.DataArray([D, D], {"site": ["r", "s"], "x": [10, 20, 30]})
    with pytest.warns(UserWarning, match="upper has the one label 10, and is used for all 3"):
        project(d, CappedSimplex(upper=xarray.DataArray([0.5], {"x": [10]})), axis="x")
    with pytest.warns(UserWarning, match="radius has the one label 'r', and is used for all 2"):
        project(d, Simplex(pandas.Series({"r": 5.0})), axis="x")
    across = project(d, CappedSimplex(upper=xarray.DataArray([0.5], {"x": [10]})), axis="site")
    assert across == pytest.approx(np.full((2, 3), 0.5))


@pytest.mark.parametrize("where", ["memory", "files", "joined"])
@pytest.mark.parametrize(
    ("own", "other", "words"),
    [
        (
            {"name": ("x", ["a", "b", "c"])},
            {"name": ("x", ["c", "b", "a"])},
            "coordinate name .* 'c' and 'a'",
        ),
        ({"x": ("x", [1, 2, 3], {"units": "m"})}, {"x": ("x", [1, 2, 3], {"units": "km"})}, "in 'km', and"),
    ],
)
def test_axes_that_differ_in_their_units_or_in_another_coordinate_are_warned_of(own, other, words, where):
    d = xarray.DataArray(D, own, "x", name="d")
    upper = xarray.DataArray(UPPER, other, "x", name="u")
    for name, array in {"d.nc": d, "0.nc": d[:1], "1.nc": d[1:], "u.nc": upper}.items():
        array.to_netcdf(name)

    def run():
        if where == "memory":
            return project(d, CappedSimplex(upper=upper))
        paths = "d.nc" if where == "files" else ["0.nc", "1.nc"]
        project_file(paths, "v.h5", CappedSimplex(upper=Address("u.nc")))
        return load_result("v.h5").to_dense()

    with pytest.warns(UserWarning, match=words):
        v = run()
    assert v == pytest.approx(BY_POSITION)


def test_labels_that_only_some_joined_files_have_are_warned_of():
    xarray.DataArray(D[:2], {"x": ["a", "b"]}, name="d").to_netcdf("0.nc")
    xarray.DataArray(D[2:], dims="x", name="d").to_netcdf("1.nc")
    upper = xarray.DataArray(UPPER, {"x": ["c", "b", "a"]})
    with pytest.warns(UserWarning, match="only some of the inputs have the coordinate x"):
        project_file(["0.nc", "1.nc"], "v.h5", CappedSimplex(upper=upper))


def test_a_coordinate_may_lie_in_a_group_below_its_dimension():
    with netCDF4.Dataset("d.nc", "w") as file:
        file.createDimension("x", 3)
        for name, values, labels in (("data", D, [1, 2, 3]), ("limits", UPPER, [3, 2, 1])):
            group = file.createGroup(name)
            group.createVariable("x", "i4", "x")[:] = labels
            group.createVariable("d", "f8", "x")[:] = values
    project_file("d.nc", "v.h5", CappedSimplex(upper=Address("", "limits/d")), dataset="data/d", dense=True)
    result = xarray.load_dataset("v.h5", engine="netcdf4")
    assert result.v.values == pytest.approx(REVERSED)
    assert result.x.values.tolist() == [1, 2, 3]
    assert verify("d.nc", "v.h5").ok


def test_a_column_of_a_table_in_varm_has_the_names_of_the_genes():
    d = save_anndata("d.h5ad", [D], "p", "abc")
    with h5py.File(save_anndata("u.h5ad", [D], "p", "cba"), "a") as file:
        file["varm/limits/upper"] = UPPER
    project_file(d, "v.h5", CappedSimplex(upper=Address("u.h5ad", "varm/limits/upper")), axis="var")
    assert load_result("v.h5").to_dense()[0] == pytest.approx(REVERSED)
