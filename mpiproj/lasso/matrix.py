"""A rank's columns of the matrix A."""

import abc
import functools
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mpiproj.arrays.columns import FLOAT64, filled
from mpiproj.arrays.labels import compare_labels
from mpiproj.errors import InputError
from mpiproj.kernels import sparse
from mpiproj.lasso.libsvm import Table
from mpiproj.parallel.team import Team
from mpiproj.storage.foreign import as_array, dimensions_of

_BAND = 256
"""Rows of a sparse matrix whose products are added to a Gram matrix together. Their entries stay in the cache."""

_FEATURE_COST = 0.05
"""The share of the load by which features are split that goes by their number, and not by their entries."""


class Columns(abc.ABC):
    """A block of `width` features, of which those in `features` are stored; the others are all 0."""

    height: int
    width: int
    features: NDArray

    @abc.abstractmethod
    def norms(self, centred: bool) -> NDArray:
        """The stored columns' norms, if `centred` after taking off their means."""

    @abc.abstractmethod
    def offsets(self) -> NDArray:
        """An entry of each stored column, or 0 if one of them is not stored."""

    @abc.abstractmethod
    def less(self, offsets: NDArray) -> "Columns":
        """A copy, with a number taken off the stored entries of each column."""

    @abc.abstractmethod
    def times(self, which: NDArray, x: NDArray) -> NDArray:
        """The chosen stored columns times a vector."""

    @abc.abstractmethod
    def dots(self, which: NDArray, r: NDArray) -> NDArray:
        """The chosen stored columns' dot products with a vector."""

    @abc.abstractmethod
    def rows(self, rows: NDArray) -> "Columns":
        """A copy of some rows."""

    @abc.abstractmethod
    def gram_rows(self, which: NDArray, first: int) -> NDArray:
        """The dot products of the chosen stored columns from `first` on with all the chosen ones."""

    @abc.abstractmethod
    def count(self, which: NDArray) -> int:
        """The stored entries of the chosen columns."""

    @abc.abstractmethod
    def rows_times(self, rows: NDArray, x: NDArray) -> NDArray:
        """Some rows of the whole block times a vector of its width."""

    @abc.abstractmethod
    def add_rows(self, rows: NDArray, factors: NDArray, x: NDArray) -> None:
        """Add some rows of the whole block, each times its factor, to a vector of its width."""


class Dense(Columns):
    def __init__(self, array: NDArray) -> None:
        self.array, (self.height, self.width) = array, array.shape
        self.features = np.arange(self.width)

    def norms(self, centred: bool) -> NDArray:
        result = np.empty(self.width)
        for start in range(0, self.width, step := (1 << 20) // self.height + 1):
            part = self.array[:, start : start + step]
            part = (part := part - part[0]) - part.mean(axis=0) if centred else part
            result[start : start + step] = np.sqrt(np.einsum("ij,ij->j", part, part))
        return result

    def offsets(self) -> NDArray:
        return self.array[0].copy()

    def less(self, offsets: NDArray) -> "Dense":
        return Dense(self.array - offsets)

    def times(self, which: NDArray, x: NDArray) -> NDArray:
        if 16 * which.size < self.width:
            return self.array[:, which] @ x
        whole = np.zeros(self.width)
        whole[which] = x
        return self.array @ whole

    def dots(self, which: NDArray, r: NDArray) -> NDArray:
        return r @ self.array[:, which] if 16 * which.size < self.width else (r @ self.array)[which]

    def rows(self, rows: NDArray) -> "Dense":
        return Dense(self.array[rows])

    def gram_rows(self, which: NDArray, first: int) -> NDArray:
        part = self.array if np.array_equal(which, self.features) else self.array[:, which]
        return part[:, first:].T @ part

    def count(self, which: NDArray) -> int:
        return self.height * which.size

    def rows_times(self, rows: NDArray, x: NDArray) -> NDArray:
        return self.array[rows] @ x

    def add_rows(self, rows: NDArray, factors: NDArray, x: NDArray) -> None:
        x += factors @ self.array[rows]


Lines = tuple[NDArray, NDArray, NDArray]


def _grouped(lines: NDArray, places: NDArray, values: NDArray, count: int) -> Lines:
    starts, to_places, to_values = np.zeros(count + 2, np.int64), np.empty_like(places), np.empty_like(values)
    sparse.group(lines, places, values, starts, to_places, to_values)
    return starts[:-1], to_places, to_values


class Sparse(Columns):
    """Stored by columns, with ascending rows, and only those that have entries, so memory follows the non-zeros."""

    def __init__(self, columns: Lines, height: int, width: int, features: NDArray | None = None) -> None:
        starts, rows, values = columns
        used = np.flatnonzero(starts[1:] > starts[:-1])
        self.columns = np.append(starts[used], starts[-1]).astype(np.int64, copy=False), rows, values
        self.height, self.width, self.features = height, width, used if features is None else features[used]

    @classmethod
    def from_entries(
        cls, rows: NDArray, features: NDArray, values: NDArray, height: int, width: int
    ) -> "Sparse":
        names, count = None, width
        if width > 4 * values.size:
            names, features = np.unique(features, return_inverse=True)
            names, features, count = names.astype(np.int64), features.astype(np.int32), names.size
        return cls(_grouped(features, rows, values, count), height, width, names)

    def entries(self) -> tuple[NDArray, NDArray, NDArray]:
        """The rows, features and values."""
        starts, rows, values = self.columns
        return rows, self.features.astype(np.int32).repeat(np.diff(starts)), values

    @functools.cached_property
    def _rows(self) -> Lines:
        return _grouped(*self.entries(), self.height)

    def norms(self, centred: bool) -> NDArray:
        sparse.norms(
            self.columns[0], self.columns[2], self.height, centred, result := np.empty(self.features.size)
        )
        return result

    def offsets(self) -> NDArray:
        starts, _, values = self.columns
        return np.where(np.diff(starts) == self.height, values[starts[:-1]], 0.0)

    def less(self, offsets: NDArray) -> "Sparse":
        starts, rows, values = self.columns
        return Sparse(
            (starts, rows, values - offsets.repeat(np.diff(starts))), self.height, self.width, self.features
        )

    def times(self, which: NDArray, x: NDArray) -> NDArray:
        sparse.combine(*self.columns, which, x, result := np.zeros(self.height))
        return result

    def dots(self, which: NDArray, r: NDArray) -> NDArray:
        sparse.dots(*self.columns, which, r, result := np.empty(which.size))
        return result

    def rows(self, rows: NDArray) -> "Sparse":
        starts, features, values = self._rows
        lengths = np.diff(starts)[rows]
        places = np.arange(lengths.sum()) + (starts[rows] - (np.cumsum(lengths) - lengths)).repeat(lengths)
        numbers = np.arange(len(lengths), dtype=np.int32).repeat(lengths)
        return Sparse.from_entries(numbers, features[places], values[places], len(lengths), self.width)

    def gram_rows(self, which: NDArray, first: int) -> NDArray:
        size = which.size
        work, held = np.empty((_BAND + 1, size + 9), np.int32), np.empty((_BAND, size + 9))
        sparse.outer_products(
            *self.columns, which, self.height, work, held, rows := np.zeros((size - first, size))
        )
        rows[:, first:] += np.tril(rows[:, first:], -1).T
        return rows

    def count(self, which: NDArray) -> int:
        starts = self.columns[0]
        return int((starts[which + 1] - starts[which]).sum())

    def rows_times(self, rows: NDArray, x: NDArray) -> NDArray:
        sparse.dots(*self._rows, rows, x, result := np.empty(rows.size))
        return result

    def add_rows(self, rows: NDArray, factors: NDArray, x: NDArray) -> None:
        sparse.combine(*self._rows, rows, factors, x)


def finite(values: Any, name: str) -> NDArray:
    """An argument as finite float64."""
    array = as_array(values, name)
    if array.dtype.kind == "c":
        raise InputError(f"{name} must be real, not complex")
    if not (type(array) is np.ndarray and array.dtype == FLOAT64 and array.flags.forc):
        array = filled(array, FLOAT64)
    if array.size and not -np.inf < array.min() <= array.max() < np.inf:
        raise InputError(f"{name} has an entry that is masked, NaN or infinite")
    return array


def columns_of(matrix: Any) -> Columns:
    """A dense or SciPy sparse matrix as columns."""
    if np.ndim(matrix if hasattr(matrix, "tocsc") else (matrix := finite(matrix, "A"))) != 2:
        raise InputError(f"A must be a matrix, not an array of shape {matrix.shape}")
    if isinstance(matrix, np.ndarray):
        return Dense(matrix)
    height, width = matrix.shape
    if max(height, width) >= 2**31:
        raise InputError(f"A has shape {matrix.shape}; a rank's block must have under 2**31 rows and columns")
    if matrix.format not in ("csr", "csc") or not matrix.has_canonical_format:
        matrix = matrix.tocoo(copy=True)
        matrix.sum_duplicates()
    if matrix.format == "csc":
        return Sparse(
            (matrix.indptr, matrix.indices.astype(np.int32, copy=False), finite(matrix.data, "A")),
            height,
            width,
        )
    matrix = matrix.tocoo(copy=False)
    rows, features = (np.ascontiguousarray(each, np.int32) for each in (matrix.row, matrix.col))
    return Sparse.from_entries(rows, features, finite(matrix.data, "A"), height, width)


def spread(table: Table, team: Team) -> Sparse:
    """Give each rank a range of features, with about equal shares of the entries. Collective."""
    rows, features, values, first, stop = table.rows, table.features, table.values, 0, table.width
    if team.size > 1:
        shift = max(table.width.bit_length() - 20, 0)
        counts = team.sum(np.bincount(features >> shift, minlength=(table.width >> shift) + 1))
        load = (1 - _FEATURE_COST) * counts / max(counts.sum(), 1) + _FEATURE_COST / counts.size
        owners = np.minimum(((np.cumsum(load) - load / 2) * team.size).astype(np.int32), team.size - 1)
        first, stop = np.minimum(
            np.searchsorted(owners, [team.rank, team.rank + 1]) << shift, table.width
        ).tolist()
        targets = owners[features >> shift]
        starts, rows, values = _grouped(targets, rows, values, team.size)
        features = _grouped(targets, features, table.values, team.size)[1]
        rows, features, values = team.exchange([rows, features, values], np.diff(starts))
        order = np.argsort(rows, kind="stable")  # the ranks took turns at the file
        rows, features, values = rows[order], features[order] - first, values[order]
    return Sparse.from_entries(rows, features, values, table.labels.size, stop - first)


def in_row_order(y: Any, A: Any) -> Any:
    """y in the order of A's rows, if both have the same labels."""
    dimensions, own = dimensions_of(A), dimensions_of(y)
    if len(dimensions) != 2 or len(own) not in (1, 2) or y.shape[1:] not in ((), (1,)):
        return y
    if own[0].name is not None and dimensions[0].name != own[0].name == dimensions[1].name:
        raise InputError(f"y lies along {own[0].name!r}, which is the second dimension of A; transpose A")
    _, order = compare_labels(own[0].labels(), dimensions[0].labels(), "y")
    return y if order is None else as_array(y, "y").take(order, 0)


def feature_labels(A: Any) -> tuple[Any, Any]:
    """The name and the labels of A's columns; either may be None."""
    dimensions = dimensions_of(A)
    return (dimensions[1].name, dimensions[1].labels()) if len(dimensions) == 2 else (None, None)


def in_column_order(A: Any, features: tuple[Any, Any]) -> Any:
    """A with its columns in the order of a fit's `feature_labels`, if it has the same."""
    (name, labels), dimensions = features, dimensions_of(A)
    if name is not None and dimensions and dimensions[0].name == name:
        raise InputError(
            f"the features of the fit lie along {name!r}, which is the first dimension of A; transpose A"
        )
    _, order = compare_labels(feature_labels(A)[1], labels, "the columns of A")
    return A if order is None else as_array(A, "A").take(order, 1)
