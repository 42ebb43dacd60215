"""Least squares on a set, for vectors in memory."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mpiproj import arguments
from mpiproj.arrays.axes import Axes, batch_along
from mpiproj.arrays.blocks import shares
from mpiproj.arrays.columns import FLOAT64, filled, working_type
from mpiproj.arrays.segments import Batch, Namer, row_namer
from mpiproj.errors import InputError
from mpiproj.mixtures.active_set import Factor
from mpiproj.mixtures.design import Design, check_design
from mpiproj.parallel.threads import run_threads
from mpiproj.projection import UNIT_SIMPLEX
from mpiproj.sets.base import ConvexSet, describe
from mpiproj.sets.checks import Parameters
from mpiproj.solve.batches import Projection
from mpiproj.storage.foreign import as_array, dimensions_of

_WORK_A_CALL = 1 << 22
"""Vectors times the entries of the matrix, for one call of the kernels. Ctrl-C is then soon heard."""

_WORTH_REDUCING = 16
"""From so many vectors with the same missing entries, factorising their matrix costs less than it saves."""


class Fitter:
    """Fits the vectors of arrays that are shaped like y, or like a box of it."""

    def __init__(self, design: Design, threads: int) -> None:
        self.design, self.threads, self.factor = design, threads, Factor(design.matrix)
        self.axes = Axes.of((design.axis,), len(design.shape))
        self.skipped = 0

    def _starts(self, shape: tuple[int, ...], parameters: Parameters, name: Namer) -> tuple[Batch, NDArray]:
        """Each vector's parameters and start, and whether its set has a point. Projecting checks them all."""
        onto = self.design.onto
        centre = np.broadcast_to(
            0.0 if parameters.center is None else np.nan_to_num(filled(parameters.center, FLOAT64)), shape
        )
        batch = batch_along(centre, FLOAT64, onto, parameters, self.axes, name)
        segments = batch.segments
        given = (*segments.entries[1:], segments.center)
        is_shared = segments.radii.size == 1 and all(
            each is None or each.size == segments.length for each in given
        )
        taus, _ = Projection(onto, "auto", 1, False).on_batch(
            batch.part(0, 1)._replace(name=row_namer(())) if is_shared else batch
        )
        return batch, np.broadcast_to(~np.isnan(taus), segments.rows)

    def _fit_some(self, y: NDArray, starts: Batch, possible: NDArray, x: NDArray) -> None:
        """Fill the rows of x, which come in as NaN."""
        onto, matrix = self.design.onto, self.design.matrix

        def fit(rows: NDArray, factor: Factor, reduced: NDArray) -> None:
            segments = starts.segments
            some = segments if rows.all() else segments.select(rows, segments.repeat(rows))
            x[rows] = factor.fit(reduced, onto, some).reshape(-1, x.shape[1])

        reduced = self.factor.reduced(y)
        whole = np.isfinite(reduced).all(axis=1)
        if (ready := whole & possible).any():
            fit(ready, self.factor, reduced if ready.all() else reduced[ready])
        if whole.all():
            return
        rows = np.flatnonzero(~whole)
        missing, infinite = np.isnan(y[rows]), np.isinf(y[rows])
        if (bad := infinite | missing if onto.nan_policy == "raise" else infinite).any():
            row, index = np.argwhere(bad)[0].tolist()
            place = f"index {index}" + (f" of {words}" if (words := starts.name(rows[row])) else "")
            raise InputError(
                f"y is infinite at {place}"
                if infinite[row, index]
                else f"y is masked or NaN at {place}; see nan_policy"
            )
        if not missing.any(axis=1).all():
            raise InputError("y overflows beside A; rescale them")
        if onto.nan_policy == "omit":
            keys = np.packbits(missing, axis=1)
            _, firsts, patterns = np.unique(
                keys.view(f"V{keys.shape[1]}").ravel(), return_index=True, return_inverse=True
            )
            for number, present in enumerate(~missing[firsts]):
                chosen = np.zeros(len(y), bool)
                chosen[rows[patterns == number]] = True
                if present.any() and (chosen := chosen & possible).any():
                    factor = Factor(matrix[present], chosen.sum() >= _WORTH_REDUCING)
                    fit(chosen, factor, factor.reduced(np.ascontiguousarray(y[chosen][:, present])))

    def __call__(self, y: NDArray, parameters: Parameters, name: Namer) -> NDArray:
        """x for an array, given parameters that fit that x."""
        axes, (length, count) = self.axes, self.design.matrix.shape
        shape = tuple(count if axis in axes.inner else side for axis, side in enumerate(y.shape))
        rows = filled(y.transpose(axes.order), working_type(y.dtype)).reshape(-1, length)
        starts, possible = self._starts(shape, parameters, name)
        x, step = np.full((len(rows), count), np.nan, rows.dtype), max(_WORK_A_CALL // (length * count), 1)

        def work(some: range, thread: int) -> None:
            part = slice(some.start, some.stop)
            self._fit_some(rows[part], starts.part(some.start, some.stop), possible[part], x[part])

        parts = shares(range(len(rows)), min(self.threads, len(rows)))
        run_threads(work, [[each[k : k + step] for k in range(0, len(each), step)] for each in parts])
        self.skipped += int(np.isnan(x[:, 0]).sum())
        return axes.restore(x, shape)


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
        Shaped like y, with k in place of m. It is float32 if y is, and else float64.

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
    return fitter(array, design.parameters, row_namer(fitter.axes.across(array.shape)))
