"""A fit's matrix from a CSV or TSV file."""

import os
from pathlib import Path

import numpy as np
import pytest
from peers import xarray

from mpiproj import load_result
from mpiproj.cli import main
from mpiproj.verify import verify

pytestmark = pytest.mark.quick

BANDS = [400.123456, 500.5, 600.0]


def fit(text, name="library.csv", bands=BANDS):
    """Each table has the spectra (1, 0, 0.5) and (0, 1, 0.25)."""
    y = xarray.DataArray([[0.25, 0.75, 0.3125]], {"band": bands}, ("pixel", "band"), name="y")
    y.to_netcdf("y.nc")
    Path(name).write_bytes(text if isinstance(text, bytes) else text.encode())
    return main(["least-squares", "y.nc", "x.h5", "--axis", "band", "--matrix-file", name, "--quiet"])


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("1,0\n0,1\n0.5,0.25\n", None),
        ("0,1\n1,0\n0,1\n0.5,0.25\n", [0, 1]),
        ("NA,sol nu\n1,0\n0,1\n0.5,0.25\n", ["NA", "sol nu"]),
        ('\ufeff"a, b", é\r\n1, 0\r\n\r\n0, 1\r\n5e-1, .25', ["a, b", "é"]),
        (",a,b\n0,1,0\n,,\n1,0,1\n2,0.5,0.25\n", ["a", "b"]),
        (",7,9\n600,0.5,0.25\n400.123456,1,0\n500.5,0,1\n", [7, 9]),
        ("Band,a,b\n400.123456,1,0\n500.5,0,1\n600,0.5,0.25\n", ["a", "b"]),
        ("nm,a,b\n400.1,1,0\n500.5,0,1\n600,0.5,0.25\n", ["a", "b"]),
        ("400.1,1,0\n500.5,0,1\n600,0.5,0.25\n", None),
        ("material,600,400.123456,500.5\na,0.5,1,0\nb,0.25,0,1\n", ["a", "b"]),
    ],
)
def test_forms_of_a_table(text, names, capsys):
    assert fit(text) == 0
    assert "warning" not in capsys.readouterr().err
    x = xarray.load_dataset("x.h5", engine="netcdf4").v
    np.testing.assert_allclose(x, [[0.25, 0.75]])
    assert (x.component.to_numpy().tolist() if "component" in x.coords else None) == names
    os.remove("library.csv")  # the result holds the matrix
    assert verify("y.nc", "x.h5").ok


def test_names_of_rows_are_aligned():
    assert fit("gene\ta\tb\nC\t0.5\t0.25\nNA\t1\t0\nB\t0\t1\n", "cells.TSV", bands=["NA", "B", "C"]) == 0
    np.testing.assert_allclose(xarray.load_dataset("x.h5", engine="netcdf4").v, [[0.25, 0.75]])


@pytest.mark.parametrize("bands", [[600, 500, 400], [*range(400, 420), *range(415, 430)]])
def test_a_sorted_first_column_that_nothing_marks_gets_a_warning(bands, capsys):
    np.save("y.npy", np.ones(len(bands)))
    Path("library.csv").write_text("nm,a\n" + "".join(f"{band},1\n" for band in bands))
    assert main(["least-squares", "y.npy", "x.h5", "--matrix-file", "library.csv"]) == 0
    assert "the first column of library.csv is sorted" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a;b\n1;0\n0;1\n0.5;0.25\n", "needs commas between its cells"),
        ("a,b\n1,0\n0,1x\n0.5,0.25\n", "'1x' in row 3, column 2, which is not a number"),
        ("a,b\n1,0\nO,1\n0.5,0.25\n", "'O' in row 3, column 1"),
        ("a,b\n1,0\n0,1,3\n0.5,0.25\n", "Expected 2 fields in line 3, saw 3"),
        ("a,b,\n1,0,\n0,1,\n0.5,0.25,\n", "column 3 of library.csv is empty"),
        ("a,b\n1,0\n0,\n0.5,0.25\n", "NaN or infinite at (1, 1)"),
        ("9,9\n1,0\n0,1\n0.5,0.25\n", "one row for each of the 3"),
        ("a,b,nm\n1,0,400.1\n0,1,500.5\n0.5,0.25,600\n", "column 3 of library.csv names the rows"),
        ("a,b\n", "has names, but no numbers"),
        ("", "the file is empty"),
        ("é,b\n1,0\n".encode("latin-1"), "not UTF-8"),
    ],
)
def test_bad_tables(text, message, capsys):
    assert fit(text) == 2
    assert message in capsys.readouterr().err


def test_verify_pairs_the_parameters_as_the_tables_labels_did():
    data = {"upper": ("material", [0.1, 1.0]), "good": ("band", [0, 1, 1])}
    xarray.Dataset(data, {"material": ["a", "b"], "band": [600, 500, 400]}).to_netcdf("given.nc")
    np.save("y.npy", [0.6, 0.4, 9])
    Path("library.csv").write_text(",b,a\n400,0,1\n500,1,0\n600,1,0\n")
    words = "least-squares y.npy x.h5 --matrix-file library.csv --sample-weight-file given.nc --sample-weight good"
    assert main([*words.split(), "--weights-file", "given.nc", "--weights", "upper", "--radius", "0.46"]) == 0
    assert load_result("x.h5").to_dense() == pytest.approx([0.4, 0.6])
    assert verify("y.npy", "x.h5").problem is None


def test_a_table_that_is_turned_may_lack_a_band():
    xarray.DataArray([0.25, np.nan, 0.75], {"band": [4, 5, 6]}, name="y").to_netcdf("y.nc")
    Path("library.csv").write_text(",4,5,6\na,1,,0\nb,0,,1\n")
    assert (
        main(["least-squares", "y.nc", "x.h5", "--matrix-file", "library.csv", "--nan-policy", "omit"]) == 0
    )
    assert load_result("x.h5").to_dense() == pytest.approx([0.25, 0.75])
