"""Least squares on a set, for vectors in memory."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mpiproj import arguments
from mpiproj.arrays.blocks import Chunk, shares
from mpiproj.arrays.boxes import Shape
from mpiproj.arrays.columns import FLOAT64, filled, working_type
from mpiproj.arrays.parameters import Parameters, as_batch
from mpiproj.arrays.segments import Batch, Namer, Segments, name_entry, row_namer
from mpiproj.errors import InputError
from mpiproj.mixtures.active_set import Factor
from mpiproj.mixtures.design import Design, check_design
from mpiproj.parallel.threads import run_threads
from mpiproj.projection import UNIT_SIMPLEX
from mpiproj.sets.base import ConvexSet, describe
from mpiproj.sets.entries import without_nan_radii
from mpiproj.solve.batches import Projection
from mpiproj.storage.foreign import as_array, dimensions_of

_WORK_A_CALL = 1 << 22
"""Vectors times the entries of the matrix, for one call of the kernels. Ctrl-C is then soon heard."""

_WORTH_REDUCING = 16
"""From so many vectors with the same missing entries, factorising their matrix costs less than it saves."""


class _Fits(NamedTuple):
    """Some vectors to be fitted. Each array has a row for each."""

    y: NDArray
    x: NDArray
    """NaN until a row has been fitted."""
    initial: Batch
    """The points to start from, with the parameters of each vector's set."""
    has_a_point: NDArray
    """Whether a vector's set is not empty."""

    def part(self, first: int, last: int) -> "_Fits":
        rows = slice(first, last)
        return _Fits(self.y[rows], self.x[rows], self.initial.part(first, last), self.has_a_point[rows])


class Fitter:
    """Fits the vectors of arrays that are shaped like y, or like a box of it."""

    def __init__(self, design: Design, threads: int) -> None:
        self.design = design
        self.threads = threads
        self.factor = Factor(design.matrix)

    def fit(self, y: NDArray, parameters: Parameters, name: Namer) -> tuple[NDArray, int]:
        """x for an array, given parameters that fit that x; and the number of vectors that were left out."""
        axes = self.design.axes
        length, column_count = self.design.matrix.shape
        shape_of_x = axes.with_along(y.shape, (column_count,))
        rows = filled(y.transpose(axes.order), working_type(y.dtype)).reshape(-1, length)
        initial = self._initial(shape_of_x, parameters, name)
        vectors = Segments(Chunk(rows.reshape(-1)), np.array([0, length]), len(rows), initial.segments.radii)
        initial = without_nan_radii(initial, self.design.onto, vectors)
        has_a_point = self._has_a_point(initial)
        x = np.full((len(rows), column_count), np.nan, rows.dtype)
        fits = _Fits(rows, x, initial, has_a_point)

        step = max(_WORK_A_CALL // (length * column_count), 1)
        by_thread = shares(range(len(rows)), min(self.threads, len(rows)))
        calls = [[share[first : first + step] for first in range(0, len(share), step)] for share in by_thread]
        run_threads(lambda call, thread: self._fit_all(fits.part(call.start, call.stop)), calls)
        return axes.restore(x, shape_of_x), int(np.isnan(x[:, 0]).sum())

    def _initial(self, shape: Shape, parameters: Parameters, name: Namer) -> Batch:
        """Each fit starts from its set's centre, or from 0."""
        center = 0.0 if parameters.center is None else np.nan_to_num(filled(parameters.center, FLOAT64))
        return as_batch(np.broadcast_to(center, shape), FLOAT64, parameters, self.design.axes, name)

    def _has_a_point(self, initial: Batch) -> NDArray:
        """Projecting the initial points shows which sets are empty, and raises for a bad weight or bound."""
        segments = initial.segments
        _, *arrays = segments.entries.arrays
        if segments.radii.size == 1 and all(array.size in (1, segments.length) for array in arrays):
            initial = initial.part(0, 1)._replace(name=row_namer(()))  # all have the same set
        taus, _ = Projection(self.design.onto, "auto", threads=1, gives_entries=False).on_batch(initial)
        return np.broadcast_to(~np.isnan(taus), segments.rows)

    def _fit_chosen(self, fits: _Fits, chosen: NDArray, factor: Factor, reduced_y: NDArray) -> None:
        """Fill the rows of x that a mask chooses. `reduced_y` has only those."""
        initial = fits.initial.segments
        if not chosen.all():
            initial = initial.select(rows=chosen, entries=initial.repeat(chosen))
        fits.x[chosen] = factor.fit(reduced_y, self.design.onto, initial).reshape(-1, fits.x.shape[1])

    def _fit_all(self, fits: _Fits) -> None:
        # Reducing spreads a NaN or an infinity, so the vectors that have one show without a pass over y.
        reduced_y = self.factor.reduced(fits.y)
        is_complete = np.isfinite(reduced_y).all(axis=1)
        chosen = is_complete & fits.has_a_point
        if chosen.any():
            self._fit_chosen(fits, chosen, self.factor, reduced_y if chosen.all() else reduced_y[chosen])
        if is_complete.all():
            return
        incomplete = np.flatnonzero(~is_complete)
        self._refuse_bad_entries(fits, incomplete)
        if self.design.onto.nan_policy == "omit":
            self._fit_around_gaps(fits, incomplete)

    def _refuse_bad_entries(self, fits: _Fits, incomplete: NDArray) -> None:
        """Raise unless these rows only lack entries, and the policy allows that."""
        is_missing = np.isnan(fits.y[incomplete])
        is_infinite = np.isinf(fits.y[incomplete])
        is_bad = is_infinite | is_missing if self.design.onto.nan_policy == "raise" else is_infinite
        if is_bad.any():
            row, index = np.argwhere(is_bad)[0].tolist()
            place = name_entry(index, fits.initial.name(incomplete[row]))
            if is_infinite[row, index]:
                raise InputError(f"y is infinite at {place}")
            raise InputError(f"y is masked or NaN at {place}; see nan_policy")
        if not is_missing.any(axis=1).all():
            raise InputError("y overflows beside A; rescale them")

    def _fit_around_gaps(self, fits: _Fits, incomplete: NDArray) -> None:
        """Vectors that lack the same entries are fitted together, on the other rows of the matrix.

        They are grouped within one call's vectors, so how many there are of a pattern depends on how those were cut.
        """
        is_missing = np.isnan(fits.y[incomplete])
        packed = np.packbits(is_missing, axis=1)
        keys = packed.view(f"V{packed.shape[1]}").ravel()  # one item a row, which sorts far faster than rows
        _, examples, pattern_of_row = np.unique(keys, return_index=True, return_inverse=True)
        for pattern, is_present in enumerate(~is_missing[examples]):
            chosen = np.zeros(len(fits.y), bool)
            chosen[incomplete[pattern_of_row == pattern]] = True
            chosen &= fits.has_a_point
            if is_present.any() and chosen.any():
                factor = Factor(self.design.matrix[is_present], reduce=chosen.sum() >= _WORTH_REDUCING)
                y = np.ascontiguousarray(fits.y[chosen][:, is_present])
                self._fit_chosen(fits, chosen, factor, factor.reduced(y))


def least_squares(
    A: ArrayLike,
    y: ArrayLike,
    onto: ConvexSet = UNIT_SIMPLEX,
    *,
    axis: Any = None,
    nan_policy: str = "raise",
    threads: int = 1,
) -> NDArray:
    """Find the x in a set that minimises ``||A x - y||^2``: the mixture of A's columns that best explains y.

    It is exact: a finite active-set method, with no tolerance to choose. If several x are best, any is returned.

    Parameters
    ----------
    A : array_like
        A dense matrix, m by k, with k up to 2,000. Columns may be dependent, and k may exceed m.
    y : array_like
        A vector of length m, or many along `axis`.
    onto : Simplex, CappedSimplex or L1Ball, default ``Simplex()``
        The set. Its parameters are as for `project` of an array shaped like x.
    axis : int or str, optional
        The axis of y that has length m. It must be given unless y is 1-D.
    nan_policy : {"raise", "omit", "propagate"}, default "raise"
        For NaN and masked entries of y: "omit" fits a vector on its other entries, and "propagate" makes its x NaN.
    threads : int, default 1
        Threads, which share out the vectors.

    Returns
    -------
    ndarray
        Shaped like y, with k in place of m. It is float32 for float32 and float16, and else float64.

    Raises
    ------
    InputError
        For bad input, or an empty set.

    Examples
    --------
    >>> import mpiproj
    >>> spectra = [[1.0, 0.0], [0.0, 1.0], [1.0, 1.0]]
    >>> mpiproj.least_squares(spectra, [[0.25, 0.75, 1.0], [2.0, 0.0, 1.0]], axis=1).round(12)
    array([[0.25, 0.75],
           [1.  , 0.  ]])
    """
    array = as_array(y, "y")
    design = check_design(A, array.shape, array.dtype, dimensions_of(y), describe(onto, nan_policy), axis)
    fitter = Fitter(design, arguments.count(threads, "threads"))
    x, _ = fitter.fit(array, design.parameters, row_namer(design.axes.across(array.shape)))
    return x
