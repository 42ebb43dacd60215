"""A fit's matrix in a CSV or TSV file, whose first row and first column may be names.

Text shows that they are. Numbers, such as wavelengths, are names only if something else says so: an empty corner, or
the name or the labels of y's axis.
"""

import os
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mpiproj.arrays.columns import InMemory
from mpiproj.arrays.labels import Dimension, have_same_labels, is_count
from mpiproj.errors import InputError, require, warn
from mpiproj.storage.raw import unreadable
from mpiproj.storage.source import first_bytes
from mpiproj.storage.stored import Address, Stored

_SEPARATORS = {".csv": ",", ".tsv": "\t"}

_MISSING = ("", "NA")
"""How spreadsheets and R write NaN."""

_ROUNDED_LABEL = 1e-3
"""The share by which a label may be off, as a wavelength is that was written with four digits."""

_IN_ORDER = 0.9
"""The share of a scale's steps that go one way. Wavelengths step back where two spectrometers overlap."""

_HOW_TO_MARK = "if that column holds names, give the table a first row of names whose first cell is empty"


def _suffix(path: str) -> str:
    return os.path.splitext(path)[1].lower()


def is_table(path: str) -> bool:
    return _suffix(path) in _SEPARATORS


def _read_cells(path: str) -> NDArray:
    """All cells, as text without the spaces around it."""
    pandas = require("pandas", "a matrix in a CSV or TSV file")
    first_bytes(path)  # refuses a pipe, or a file that is missing or empty
    try:
        with open(path, encoding="utf-8-sig", newline="") as file:
            table = pandas.read_csv(
                file, sep=_SEPARATORS[_suffix(path)], header=None, dtype=str, na_filter=False
            )
    except UnicodeError as error:
        raise unreadable(path, "it is not UTF-8 text; save it in that encoding") from error
    except (OSError, ValueError) as error:
        raise unreadable(path, f"it is not a table: {str(error).strip()}") from error
    return table.map(str.strip).to_numpy(object)


def _number(cell: str) -> float | None:
    """None for text."""
    if cell in _MISSING:
        return np.nan
    try:
        return float(cell)
    except ValueError:
        return None


def _is_text(cells: NDArray) -> list[bool]:
    return [_number(cell) is None for cell in cells]


def _labels(cells: NDArray, along: Dimension) -> NDArray:
    """Numbers if all cells are that, unless y's labels are text. Those that are y's but for rounding become y's."""
    wanted = np.asarray(along.labels())
    if any(_is_text(cells)) or set(cells) & set(_MISSING) or set(cells) == set(wanted.ravel().tolist()):
        return cells
    if all(cell.lstrip("-").isdecimal() and len(cell) < 19 for cell in cells):
        numbers = cells.astype(np.int64)
    else:
        numbers = cells.astype(np.float64)
    if wanted.dtype.kind == "f" and wanted.shape == numbers.shape:
        spacing = np.abs(np.diff(np.sort(wanted))).min(initial=np.inf)
        if (np.abs(numbers - wanted) <= np.minimum(_ROUNDED_LABEL * np.abs(wanted), spacing / 4)).all():
            return wanted
    return numbers


def _are_labels_of_y(cells: NDArray, along: Dimension) -> bool:
    """Labels that only count say nothing, as a column of A may be such a trend."""
    labels = _labels(cells, along)
    if cells.size < 2 or is_count(labels):
        return False
    return have_same_labels(Dimension(labels=lambda: labels), along, "the table")


def _is_name_of_axis(cell: str, along: Dimension) -> bool:
    return along.name is not None and cell.casefold() == str(along.name).casefold()


def _is_corner_marked(cells: NDArray, along: Dimension) -> bool:
    """Whether the first cell says that both its row and its column are names."""
    corner = cells[0, 0]
    return min(cells.shape) > 1 and (_is_name_of_axis(corner, along) or (corner == "" and all(cells[0, 1:])))


def _has_header(cells: NDArray, along: Dimension, length: int) -> bool:
    first_row = cells[0]
    first_column = cells[1:, 0]
    if _is_corner_marked(cells, along) or any(_is_text(first_row[1:])):
        return True
    if _are_labels_of_y(first_row[1:], along) or _are_labels_of_y(first_column, along):
        return True
    if _number(first_row[0]) is None:  # it names either its row or its column
        return not any(_is_text(first_column))
    # pandas numbers the columns that have no names.
    return len(cells) == length + 1 and first_row.tolist() == [str(j) for j in range(first_row.size)]


def _has_row_names(cells: NDArray, has_header: bool, along: Dimension, path: str) -> bool:
    first_column = cells[int(has_header) :, 0]
    if cells.shape[1] == 1:
        return False
    if (
        _is_corner_marked(cells, along)
        or all(_is_text(first_column))
        or _are_labels_of_y(first_column, along)
    ):
        return True
    if not any(_is_text(first_column)) and first_column.size > 2:
        steps = np.diff([_number(cell) for cell in first_column])
        if max(np.mean(steps > 0), np.mean(steps < 0)) >= _IN_ORDER:
            warn(
                f"the first column of {path} is sorted, like a scale, but is taken for a column of A; {_HOW_TO_MARK}"
            )
    return False


def _refuse_misplaced_names(cells: NDArray, has_header: bool, along: Dimension, path: str) -> None:
    for number, column in enumerate(cells.T[1:], start=2):
        if _is_name_of_axis(column[0], along) or _are_labels_of_y(column[int(has_header) :], along):
            raise InputError(f"column {number} of {path} names the rows; make it the first")


def _entries(body: NDArray, first_row: int, first_column: int, path: str) -> NDArray:
    """The numbers, which start at this row and column of the table."""
    entries = np.empty(body.shape)
    for (row, column), cell in np.ndenumerate(body):
        number = _number(cell)
        if number is None:
            advice = f"; {_HOW_TO_MARK}" if first_column + column == 0 else ""
            if any(mark in cell for mark in ",;\t "):
                advice = "; a .csv file needs commas between its cells, a .tsv file tabs, and numbers a decimal point"
            raise InputError(
                f"{path} has {cell[:40]!r} in row {first_row + row + 1}, column {first_column + column + 1}, which is "
                f"not a number{advice}"
            )
        entries[row, column] = number
    return entries


def _dimension(cells: NDArray, along: Dimension) -> Dimension:
    labels: Any = _labels(cells, along)
    return Dimension(labels=lambda: labels)


def open_table(address: Address, along: Dimension, length: int) -> Stored:
    """The matrix for vectors of this length, which lie `along` a dimension. It is held in memory."""
    path = address.file
    if address.dataset:
        raise InputError(f"{path} is a table, which has no dataset {address.dataset}; leave out --matrix")
    cells = _read_cells(path)
    is_empty = (cells == "").all(axis=0)
    if is_empty.any():
        raise InputError(f"column {is_empty.argmax() + 1} of {path} is empty; remove it")
    has_header = _has_header(cells, along, length)
    _refuse_misplaced_names(cells, has_header, along, path)
    has_row_names = _has_row_names(cells, has_header, along, path)
    if has_row_names:  # without them, an empty row may be a band that is missing
        cells = cells[(cells != "").any(axis=1)]
    body = cells[int(has_header) :, int(has_row_names) :]
    if not body.size:
        raise InputError(f"{path} has names, but no numbers")
    entries = _entries(body, int(has_header), int(has_row_names), path)
    rows = _dimension(cells[int(has_header) :, 0], along) if has_row_names else Dimension()
    columns = _dimension(cells[0, int(has_row_names) :], along) if has_header else Dimension()

    # A library may have a spectrum in each row.
    lies_across = has_header and not is_count(columns.labels()) and have_same_labels(columns, along, path)
    if lies_across and not have_same_labels(rows, along, path):
        return Stored(InMemory(entries.T), address=None, files=(path,), dimensions=(columns, rows))
    return Stored(InMemory(entries), address=None, files=(path,), dimensions=(rows, columns))
