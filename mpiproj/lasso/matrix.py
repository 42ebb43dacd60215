"""A rank's columns of the matrix A, and how they are made from an argument or a file."""

import abc
import functools
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mpiproj.arrays.columns import FLOAT64, Column, filled
from mpiproj.arrays.labels import Dimension, order_of
from mpiproj.errors import InputError, warn
from mpiproj.kernels import sparse
from mpiproj.lasso.libsvm import LibsvmTable
from mpiproj.parallel.team import Team
from mpiproj.sets.pairing import with_lent_labels
from mpiproj.storage.foreign import as_array, dimensions_of

_BAND = 256
"""Rows of a sparse matrix whose products are added to a Gram matrix together. Their entries stay in the cache."""

_FEATURE_COST = 0.05
"""The share of the load by which features are split that goes by their number, and not by their entries."""


class Columns(abc.ABC):
    """A block of `width` features, of which those in `features` are stored; the others are all 0.

    `which` chooses columns by their positions among the stored ones.
    """

    height: int
    width: int
    features: NDArray

    @abc.abstractmethod
    def squares(self) -> NDArray:
        """The sum of each stored column's squares."""

    @abc.abstractmethod
    def offsets(self, row: int) -> NDArray:
        """Each stored column's entry in a row; 0 for a column that has any entry that is not stored."""

    @abc.abstractmethod
    def scale_rows(self, factors: NDArray) -> "Columns":
        """A copy, with each row multiplied by its factor."""

    @abc.abstractmethod
    def to_array(self, which: NDArray) -> NDArray:
        """A dense copy of the chosen columns."""

    @abc.abstractmethod
    def minus(self, offsets: NDArray) -> "Columns":
        """A copy, with a number taken off the stored entries of each column."""

    @abc.abstractmethod
    def times(self, which: NDArray, x: NDArray) -> NDArray:
        """The chosen columns times a vector."""

    @abc.abstractmethod
    def dots(self, which: NDArray, vector: NDArray) -> NDArray:
        """The chosen columns' dot products with a vector."""

    @abc.abstractmethod
    def take_rows(self, rows: NDArray) -> "Columns":
        """A copy of some rows."""

    @abc.abstractmethod
    def gram_rows(self, which: NDArray, first: int) -> NDArray:
        """The dot products of the chosen columns from `first` on with all the chosen ones."""

    @abc.abstractmethod
    def count_entries(self, which: NDArray) -> int:
        """How many entries of the chosen columns are stored."""

    @abc.abstractmethod
    def rows_times(self, rows: NDArray, x: NDArray) -> NDArray:
        """Some rows of the whole block times a vector of its width."""

    @abc.abstractmethod
    def add_rows(self, rows: NDArray, factors: NDArray, x: NDArray) -> None:
        """Add some rows of the whole block, each times its factor, to a vector of its width."""


class Dense(Columns):
    """An array, in which all columns are stored."""

    def __init__(self, array: NDArray) -> None:
        self.array = array
        self.height, self.width = array.shape
        self.features = np.arange(self.width)

    def squares(self) -> NDArray:
        return np.einsum("ij,ij->j", self.array, self.array)

    def offsets(self, row: int) -> NDArray:
        return self.array[row].copy()

    def scale_rows(self, factors: NDArray) -> "Dense":
        return Dense(self.array * factors[:, None])

    def to_array(self, which: NDArray) -> NDArray:
        return self.array.take(which, axis=1)

    def minus(self, offsets: NDArray) -> "Dense":
        return Dense(self.array - offsets)

    def _are_few(self, which: NDArray) -> bool:
        """Whether to copy these columns out, rather than to multiply by all columns."""
        return 16 * which.size < self.width

    def times(self, which: NDArray, x: NDArray) -> NDArray:
        if self._are_few(which):
            return self.array[:, which] @ x
        whole = np.zeros(self.width)
        whole[which] = x
        return self.array @ whole

    def dots(self, which: NDArray, vector: NDArray) -> NDArray:
        if self._are_few(which):
            return vector @ self.array[:, which]
        return (vector @ self.array)[which]

    def take_rows(self, rows: NDArray) -> "Dense":
        return Dense(self.array[rows])

    def gram_rows(self, which: NDArray, first: int) -> NDArray:
        chosen = self.array if np.array_equal(which, self.features) else self.array[:, which]
        return chosen[:, first:].T @ chosen

    def count_entries(self, which: NDArray) -> int:
        return self.height * which.size

    def rows_times(self, rows: NDArray, x: NDArray) -> NDArray:
        return self.array[rows] @ x

    def add_rows(self, rows: NDArray, factors: NDArray, x: NDArray) -> None:
        x += factors @ self.array[rows]


class Lines(NamedTuple):
    """The columns or the rows of a sparse matrix, as `kernels.sparse` takes them."""

    starts: NDArray
    places: NDArray
    values: NDArray


def _group(lines: NDArray, places: NDArray, values: NDArray, count: int) -> Lines:
    """Sort entries into `count` lines, by the line of each. Within a line they keep their order."""
    starts = np.zeros(count + 2, np.int64)
    grouped_places = np.empty_like(places)
    grouped_values = np.empty_like(values)
    sparse.group(lines, places, values, starts, grouped_places, grouped_values)
    return Lines(starts[:-1], grouped_places, grouped_values)


def _entries_of(starts: NDArray, lengths: NDArray) -> NDArray:
    """The positions of the entries of some lines, one line after the other."""
    new_starts = np.cumsum(lengths) - lengths
    # Each entry comes from as much further on as its line started.
    return np.arange(lengths.sum()) + (starts - new_starts).repeat(lengths)


class Sparse(Columns):
    """Stored by columns, with ascending rows."""

    def __init__(self, by_column: Lines, height: int, width: int, features: NDArray) -> None:
        self.by_column = by_column
        self.height = height
        self.width = width
        self.features = features

    @classmethod
    def from_columns(
        cls, by_column: Lines, height: int, width: int, features: NDArray | None = None
    ) -> "Sparse":
        """Store only the columns that have entries, so that memory follows the non-zeros.

        `features` says which feature each column is, if they are not all there.
        """
        starts, rows, values = by_column
        kept = np.flatnonzero(starts[1:] > starts[:-1])
        kept_starts = np.append(starts[kept], starts[-1]).astype(np.int64, copy=False)
        kept_features = kept if features is None else features[kept]
        return cls(Lines(kept_starts, rows, values), height, width, kept_features)

    @classmethod
    def from_entries(
        cls, rows: NDArray, features: NDArray, values: NDArray, height: int, width: int
    ) -> "Sparse":
        """From each entry's row, feature and value. The entries of a feature come with ascending rows."""
        if width <= 4 * values.size:
            return cls.from_columns(_group(features, rows, values, width), height, width)
        # A start for every feature would outweigh the entries, so number only the features that occur.
        present, positions = np.unique(features, return_inverse=True)
        positions = positions.astype(np.int32)
        by_column = _group(positions, rows, values, present.size)
        return cls.from_columns(by_column, height, width, present.astype(np.int64))

    def entries(self) -> tuple[NDArray, NDArray, NDArray]:
        """Each entry's row, feature and value."""
        starts, rows, values = self.by_column
        features = self.features.astype(np.int32).repeat(np.diff(starts))
        return rows, features, values

    @functools.cached_property
    def _by_row(self) -> Lines:
        rows, features, values = self.entries()
        return _group(rows, features, values, self.height)

    def squares(self) -> NDArray:
        starts, _, values = self.by_column
        squares = np.empty(self.features.size)
        sparse.squares(starts, values, squares)
        return squares

    def offsets(self, row: int) -> NDArray:
        starts, _, values = self.by_column
        is_full = np.diff(starts) == self.height
        return np.where(is_full, values[starts[:-1] + row * is_full], 0.0)

    def scale_rows(self, factors: NDArray) -> "Sparse":
        starts, rows, values = self.by_column
        return Sparse(Lines(starts, rows, values * factors[rows]), self.height, self.width, self.features)

    def to_array(self, which: NDArray) -> NDArray:
        starts, rows, values = self.by_column
        lengths = np.diff(starts)[which]
        sources = _entries_of(starts[which], lengths)
        array = np.zeros((self.height, which.size))
        array[rows[sources], np.arange(which.size).repeat(lengths)] = values[sources]
        return array

    def minus(self, offsets: NDArray) -> "Sparse":
        starts, rows, values = self.by_column
        shifted = values - offsets.repeat(np.diff(starts))
        return Sparse(Lines(starts, rows, shifted), self.height, self.width, self.features)

    def times(self, which: NDArray, x: NDArray) -> NDArray:
        starts, rows, values = self.by_column
        product = np.zeros(self.height)
        sparse.combine(starts, rows, values, which, x, product)
        return product

    def dots(self, which: NDArray, vector: NDArray) -> NDArray:
        starts, rows, values = self.by_column
        dots = np.empty(which.size)
        sparse.dots(starts, rows, values, which, vector, dots)
        return dots

    def take_rows(self, rows: NDArray) -> "Sparse":
        starts, features, values = self._by_row
        lengths = np.diff(starts)[rows]
        height = len(lengths)
        sources = _entries_of(starts[rows], lengths)
        new_rows = np.arange(height, dtype=np.int32).repeat(lengths)
        return Sparse.from_entries(new_rows, features[sources], values[sources], height, self.width)

    def gram_rows(self, which: NDArray, first: int) -> NDArray:
        starts, rows, values = self.by_column
        size = which.size
        band_shape = (_BAND, size + 9)  # padded, as rows that are a power of two apart compete for the cache
        gram_rows = np.zeros((size - first, size))
        sparse.outer_products(
            starts,
            rows,
            values,
            which,
            self.height,
            cursors=np.zeros(size, np.int32),
            band_counts=np.empty(_BAND, np.int32),
            band_lines=np.empty(band_shape, np.int32),
            band_values=np.empty(band_shape),
            out=gram_rows,
        )
        # The kernel stops at the diagonal, and the rest is its mirror image.
        gram_rows[:, first:] += np.tril(gram_rows[:, first:], -1).T
        return gram_rows

    def count_entries(self, which: NDArray) -> int:
        starts = self.by_column.starts
        return int((starts[which + 1] - starts[which]).sum())

    def rows_times(self, rows: NDArray, x: NDArray) -> NDArray:
        starts, features, values = self._by_row
        product = np.empty(rows.size)
        sparse.dots(starts, features, values, rows, x, product)
        return product

    def add_rows(self, rows: NDArray, factors: NDArray, x: NDArray) -> None:
        starts, features, values = self._by_row
        sparse.combine(starts, features, values, rows, factors, x)


# From arguments


def as_finite(values: Any, name: str) -> NDArray:
    """An argument as finite float64."""
    array = as_array(values, name)
    if array.dtype.kind == "c":
        raise InputError(f"{name} must be real, not complex")
    if not (type(array) is np.ndarray and array.dtype == FLOAT64 and array.flags.forc):
        array = filled(array, FLOAT64)
    # Unlike isfinite, the two ends need no second array. A NaN fails each comparison.
    if array.size and not -np.inf < array.min() <= array.max() < np.inf:
        raise InputError(f"{name} has an entry that is masked, NaN or infinite")
    return array


def columns_of(matrix: Any) -> Columns:
    """A dense or SciPy sparse matrix as columns."""
    if not hasattr(matrix, "tocsc"):
        matrix = as_finite(matrix, "A")
    if np.ndim(matrix) != 2:
        raise InputError(f"A must be a matrix, not an array of shape {matrix.shape}")
    if isinstance(matrix, np.ndarray):
        return Dense(matrix)
    return _from_scipy(matrix)


def _from_scipy(matrix: Any) -> Sparse:
    height, width = matrix.shape
    if max(height, width) >= 2**31:
        raise InputError(f"A has shape {matrix.shape}; a rank's block must have under 2**31 rows and columns")
    if matrix.format not in ("csr", "csc") or not matrix.has_canonical_format:
        matrix = matrix.tocoo(copy=True)
        matrix.sum_duplicates()  # which also sorts the entries
    if matrix.format == "csc":
        rows = matrix.indices.astype(np.int32, copy=False)
        by_column = Lines(matrix.indptr, rows, as_finite(matrix.data, "A"))
        return Sparse.from_columns(by_column, height, width)
    matrix = matrix.tocoo(copy=False)
    rows = np.ascontiguousarray(matrix.row, np.int32)
    features = np.ascontiguousarray(matrix.col, np.int32)
    return Sparse.from_entries(rows, features, as_finite(matrix.data, "A"), height, width)


def _along_rows(value: Any) -> Dimension | None:
    """The first axis of a labelled vector, or of a table of one column."""
    dimensions = dimensions_of(value)
    is_vector = len(dimensions) in (1, 2) and value.shape[1:] in ((), (1,))
    return dimensions[0] if is_vector else None


def in_row_order(
    value: Any, name: str, A: Any, y: Any = None, *, warns: bool = False, holds_numbers: bool = True
) -> Any:
    """A value for each row in the order of A's rows, if both have the same labels, as in pandas or xarray.

    If A's rows have none, those of y count. An estimator `warns` if a row is moved, since the rest of scikit-learn
    pairs rows by position.
    """
    given = _along_rows(value)
    if given is None:
        return value
    dimensions = dimensions_of(A)
    rows, columns = dimensions if len(dimensions) == 2 else (Dimension(), Dimension())
    if given.name is not None and given.name != rows.name and given.name == columns.name:
        raise InputError(f"{name} lies along {given.name!r}, which is the second dimension of A; transpose A")
    rows = rows._replace(owner="the rows of the matrix")
    if rows_of_y := _along_rows(y):
        rows = with_lent_labels(rows, rows_of_y, "y")
    order = order_of(given, rows, name)
    if order is None:
        return value
    if warns:
        owner = "y" if rows.owner == "y" else "X"
        warn(
            f"{name} has the index of {owner} in another order, and its rows are moved to match, which "
            f"scikit-learn's own tools do not do; pass {name}.to_numpy() to pair them by position, or "
            f"{name}.loc[{owner}.index] to align them"
        )
    array = as_array(value, name) if holds_numbers else np.asarray(value)
    return array.take(order, axis=0)


def feature_labels(A: Any) -> tuple[Any, Any]:
    """The name and the labels of A's columns; either may be None. Models are pickled with this tuple."""
    dimensions = dimensions_of(A)
    if len(dimensions) != 2:
        return None, None
    _, columns = dimensions
    labels = columns.labels()
    return columns.name, np.asarray(labels.load()) if isinstance(labels, Column) else labels


def in_column_order(A: Any, features: tuple[Any, Any]) -> Any:
    """A with its columns in the order of a fit's `feature_labels`, if it has the same."""
    name, fitted_labels = features
    dimensions = dimensions_of(A)
    if name is not None and dimensions and dimensions[0].name == name:
        raise InputError(
            f"the features of the fit lie along {name!r}, which is the first dimension of A; transpose A"
        )
    _, labels = feature_labels(A)
    fitted = Dimension(labels=lambda: fitted_labels, owner="the fit")
    order = order_of(Dimension(labels=lambda: labels), fitted, "the columns of A")
    if order is None:
        return A
    return as_array(A, "A").take(order, axis=1)


# From a file


def _assign_bins(table: LibsvmTable, bin_bits: int, team: Team) -> NDArray:
    """The rank for each bin of ``2**bin_bits`` features. They ascend, and have about equal loads. Collective."""
    own_counts = np.bincount(table.features >> bin_bits, minlength=(table.width >> bin_bits) + 1)
    counts = team.sum(own_counts)
    loads = (1 - _FEATURE_COST) * counts / max(counts.sum(), 1) + _FEATURE_COST / counts.size
    # The loads sum to 1, and a bin goes to the rank in whose share its middle lies.
    middles = np.cumsum(loads) - loads / 2
    return np.minimum((middles * team.size).astype(np.int32), team.size - 1)


def spread(table: LibsvmTable, team: Team) -> Sparse:
    """Give each rank a range of features, with about equal shares of the entries. Collective."""
    height = table.labels.size
    if team.size == 1:
        return Sparse.from_entries(table.rows, table.features, table.values, height, table.width)

    bin_bits = max(table.width.bit_length() - 20, 0)  # so there are at most 2**20 bins
    owners = _assign_bins(table, bin_bits, team)
    own_bins = np.searchsorted(owners, [team.rank, team.rank + 1])
    first, stop = np.minimum(own_bins << bin_bits, table.width).tolist()

    destinations = owners[table.features >> bin_bits]
    starts, rows, values = _group(destinations, table.rows, table.values, team.size)
    features = _group(destinations, table.features, table.values, team.size).places
    rows, features, values = team.exchange([rows, features, values], np.diff(starts))

    order = np.argsort(rows, kind="stable")  # the ranks took turns at the file
    rows = rows[order]
    features = features[order] - first
    values = values[order]
    return Sparse.from_entries(rows, features, values, height, stop - first)
