"""Fitting the vectors of an array: sharing them out among threads and calls, and wording what is wrong with one."""

from typing import NamedTuple, NoReturn

import numpy as np
from numpy.typing import NDArray

from mpiproj.arrays.blocks import shares
from mpiproj.arrays.boxes import Shape
from mpiproj.arrays.columns import FLOAT64, filled, without_repeats, working_type
from mpiproj.arrays.parameters import Parameters, as_batch
from mpiproj.arrays.segments import Namer, name_entry, row_namer
from mpiproj.errors import InputError
from mpiproj.kernels import weighing
from mpiproj.kernels.weighing import FitSets, FitVectors
from mpiproj.mixtures.active_set import Solvers, make_matrix, make_sets, make_vectors
from mpiproj.mixtures.design import Design, not_finite_in
from mpiproj.mixtures.terms import refuse_bad_weights
from mpiproj.parallel.threads import run_threads
from mpiproj.sets.entries import nan_radius
from mpiproj.solve.batches import Projection

_WORK_A_CALL = 1 << 24
"""Vectors times the entries of the matrix, for one call of the kernels. Ctrl-C is then soon heard."""

_ENTRIES_A_CALL = 1 << 19
"""Of y, which may have to be converted. So many stay in the last cache."""


class Fits(NamedTuple):
    """The results for an array y. All are NaN for a vector that was left out."""

    x: NDArray
    intercept: NDArray
    rmse: NDArray
    """These two are shaped like y without its axis, if they were asked for."""
    skipped: int


def _sets_of(sets: FitSets, rows: slice) -> FitSets:
    *arrays, at_most = sets
    w, lower, upper, center, radii = (array[rows] if len(array) > 1 else array for array in arrays)
    return FitSets(w, lower, upper, center, radii, at_most)


class Fitter:
    """Fits the vectors of arrays that are shaped like y, or like a box of it."""

    def __init__(self, design: Design, threads: int, *, measures: bool) -> None:
        """`measures` asks for each vector's intercept and error."""
        self.design = design
        self.measures = measures
        self.matrix = make_matrix(design.matrix, design.terms, design.unknown_rows)
        may_have_own_weights = design.terms.own_weights is not None or design.onto.nan_policy == "omit"
        self.solvers = [
            Solvers(self.matrix, len(design.matrix), may_have_own_weights) for _ in range(threads)
        ]

    def fit(self, y: NDArray, own_weights: NDArray | None, parameters: Parameters, name: Namer) -> Fits:
        """Fit an array, given weights of its shape if vectors have their own, and parameters that fit its x."""
        axes = self.design.axes
        length, variables = self.design.matrix.shape
        shape_of_x = axes.with_along(y.shape, (variables,))
        y_rows = y.transpose(axes.order).reshape(-1, length)
        weight_rows = None if own_weights is None else own_weights.transpose(axes.order).reshape(-1, length)
        count = len(y_rows)

        sets, is_empty = self._check_sets(shape_of_x, parameters, name)
        outcomes = np.empty(count, np.int8)
        outcomes[:] = np.where(is_empty, weighing.LEFT_OUT, weighing.TO_DO)
        x = np.empty((count, variables), working_type(y.dtype))
        intercept, rmse = np.empty((2, count if self.measures else 0))

        def fit_rows(numbers: range, thread: int) -> None:
            rows = slice(numbers.start, numbers.stop)
            weights = None if weight_rows is None else filled(weight_rows[rows], FLOAT64)
            vectors = make_vectors(filled(y_rows[rows], FLOAT64), weights, self.design.onto.nan_policy)
            wide_x = x[rows] if x.dtype == FLOAT64 else np.empty(x[rows].shape)
            bad_row = self.solvers[thread].fit(vectors, _sets_of(sets, rows), wide_x, outcomes[rows])
            if bad_row is not None:
                self._refuse(vectors, bad_row, name(numbers[bad_row]))
            if x.dtype != FLOAT64:
                x[rows] = wide_x
            if self.measures:
                scratch = np.empty((2, self.matrix.roots.size))
                weighing.measure_fits(self.matrix, vectors, wide_x, scratch, intercept[rows], rmse[rows])

        step = max(min(_WORK_A_CALL // variables, _ENTRIES_A_CALL) // length, 1)
        by_thread = shares(range(count), min(len(self.solvers), count))
        calls = [[share[first : first + step] for first in range(0, len(share), step)] for share in by_thread]
        run_threads(fit_rows, calls)

        if self.measures:
            intercept = intercept.astype(x.dtype).reshape(axes.across(y.shape))
            rmse = rmse.astype(x.dtype).reshape(axes.across(y.shape))
        skipped = int(np.count_nonzero(outcomes == weighing.LEFT_OUT))
        return Fits(axes.restore(x, shape_of_x), intercept, rmse, skipped)

    def _check_sets(self, shape: Shape, parameters: Parameters, name: Namer) -> tuple[FitSets, NDArray]:
        """The sets of an x of this shape, and whether each is empty. Raises for a bad weight or bound."""
        axes = self.design.axes
        onto = self.design.onto
        distinct_shapes = [without_repeats(array).shape for array in parameters.arrays.values()]
        is_shared = all(set(axes.across(distinct)) <= {1} for distinct in distinct_shapes)
        if is_shared and np.isscalar(parameters.radius):  # one vector stands for all
            first_vector = axes.with_along((slice(1),) * len(shape), (slice(None),))
            parameters = parameters.with_arrays(lambda name, array: array[first_vector])
            shape = axes.with_along((1,) * len(shape), axes.along(shape))
            name = row_namer(())

        # Projecting any point shows whether a set is empty. A radius of NaN is the kernels' to judge.
        point = 0.0 if parameters.center is None else np.nan_to_num(filled(parameters.center, FLOAT64))
        batch = as_batch(np.broadcast_to(point, shape), FLOAT64, parameters, axes, name)
        sets = make_sets(onto, batch.segments)
        radii = np.where(np.isnan(sets.radii), 0.0, sets.radii)
        batch = batch._replace(segments=batch.segments._replace(radii=radii))
        taus, _ = Projection(onto, "auto", threads=1, gives_entries=False).on_batch(batch)
        return sets, np.isnan(taus)

    def _refuse(self, vectors: FitVectors, row: int, vector: str) -> NoReturn:
        """Say why a kernel has found a vector bad."""
        design = self.design
        y = vectors.y[row]
        is_missing = np.isnan(y)
        weights = design.terms.shared_weights
        if design.terms.own_weights is not None:
            weights = vectors.weights[row]
            # Where y has a gap, any weight will do.
            if not vectors.may_leave_out or weights[~is_missing].any():
                refuse_bad_weights(np.where(is_missing & (weights != 0), 1.0, weights), vector)
        counts = np.ones(y.size, bool) if weights is None else weights != 0

        is_bad = counts & (np.isinf(y) if vectors.may_leave_out else ~np.isfinite(y))
        if is_bad.any():
            index = int(is_bad.argmax())
            place = name_entry(index, vector)
            if is_missing[index]:
                raise InputError(f"y is masked or NaN at {place}; see nan_policy")
            raise InputError(f"y is infinite at {place}")
        if vectors.omits:
            counts &= ~is_missing
        for index in design.unknown_rows[counts[design.unknown_rows]].tolist():
            raise InputError(
                f"{not_finite_in(design, index)}, which is not left out at {name_entry(index, vector)} of y"
            )
        raise nan_radius(vector)
