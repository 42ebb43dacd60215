"""The compiled solvers of a fit: their inputs, their workspaces, and the order in which they are tried."""

import functools
import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from mpiproj.arrays.blocks import read_only
from mpiproj.arrays.boxes import ceil_div
from mpiproj.arrays.segments import Segments
from mpiproj.errors import NotConvergedError, out_of_range
from mpiproj.kernels import active_set, gram, products, weighing
from mpiproj.kernels.lanes import QUAD
from mpiproj.kernels.weighing import FitMatrix, FitSets, FitVectors
from mpiproj.mixtures.terms import Terms
from mpiproj.sets.description import Description

LARGEST_GRAM = 2000
"""Columns. A wider matrix goes without a Gram matrix, which would take memory in the square of their number."""

_LARGEST_REDUCED = 1 << 20
"""Entries. Factorising a matrix takes several copies of it."""

_LARGEST_RESIDUAL = 1e150
"""A fit that fails with a larger entry in its residual has failed because the squares overflow."""

_NO_ROWS = np.empty(0, np.int64)


def empty_matrix(length: int, variables: int) -> FitMatrix:
    """Room for a matrix of this shape, with no terms."""
    height = products.padded(length)
    columns = products.aligned_zeros(QUAD * ceil_div(variables + 1, QUAD), height)
    norms = products.aligned_zeros(products.padded(variables))
    roots = products.aligned_zeros(height)
    roots[:length] = 1.0
    return FitMatrix(
        columns, variables, norms, roots, _NO_ROWS, scale=1.0, ridge_root=0.0, has_intercept=False
    )


def _fill_matrix(matrix: FitMatrix, A: NDArray, ridge_root: float = 0.0) -> float:
    """Write A into the columns, and return their scale: NaN if A is not finite."""
    length, variables = A.shape
    matrix.columns[:variables, :length] = A.T
    return weighing.scale_columns(matrix.columns, variables, matrix.roots, ridge_root, matrix.norms)


def make_matrix(A: NDArray, terms: Terms, unknown_rows: NDArray = _NO_ROWS) -> FitMatrix:
    """A as the solvers take it. It must be finite but in the `unknown_rows`, and in rows with a shared weight of 0."""
    matrix = empty_matrix(*A.shape)
    ridge_root = math.sqrt(terms.ridge)
    matrix.roots[unknown_rows] = 0.0
    if terms.shared_weights is not None:
        roots = matrix.roots[: len(A)]
        roots *= np.sqrt(terms.shared_weights)
        ridge_root /= float(roots.max())
        roots /= roots.max()
    scale = _fill_matrix(matrix, A, ridge_root)
    return matrix._replace(
        unknown_rows=unknown_rows, scale=scale, ridge_root=scale * ridge_root, has_intercept=terms.intercept
    )


def make_vectors(y: NDArray, weights: NDArray | None = None, nan_policy: str = "raise") -> FitVectors:
    """From contiguous rows of float64. They are made read-only, so that numba compiles one signature."""
    if weights is None:
        weights = np.empty((len(y), 0))
    return FitVectors(read_only(y), read_only(weights), nan_policy == "omit", nan_policy != "raise")


def make_sets(onto: Description, segments: Segments) -> FitSets:
    """From vectors that are as long as x, with the parameters of their sets."""
    variables = segments.length
    assert variables is not None

    def as_rows(given: NDArray | None, default: float) -> NDArray:
        if given is None or given.size == 1:
            return read_only(np.full((1, variables), default if given is None else given.item()))
        return read_only(given.reshape(-1, variables))

    entries = segments.widened().entries
    return FitSets(
        w=as_rows(entries.w, 1.0),
        lower=as_rows(entries.lower, -np.inf if onto.magnitudes else 0.0),
        upper=as_rows(entries.upper, np.inf),
        center=as_rows(entries.center, 0.0 if onto.magnitudes else -np.inf),
        radii=read_only(segments.radii),
        at_most=bool(onto.at_most),
    )


class Solvers:
    """One thread's workspaces for a matrix of this many rows. Each is made when it is first needed."""

    def __init__(self, matrix: FitMatrix, length: int, may_have_own_weights: bool = False) -> None:
        self.matrix = matrix
        self._length = length
        self._may_have_own_weights = may_have_own_weights
        independent_columns = matrix.variables if matrix.ridge_root else min(matrix.variables, length)
        # With the slack and the sum, one more column can be independent. Yet another is tried.
        self._most_free = independent_columns + 2

    @functools.cached_property
    def _gram_workspace(self) -> gram.GramWorkspace:
        return gram.make_gram_workspace(self.matrix.variables, self._length, self._most_free)

    @functools.cached_property
    def _qr_workspace(self) -> active_set.Workspace:
        return active_set.make_workspace(self.matrix, self._most_free, self._may_have_own_weights)

    @functools.cached_property
    def _reduced(self) -> "tuple[NDArray, Solvers] | None":
        """For a tall matrix ``Q R``, the rows of ``Q.T`` and solvers for R, whose steps are shorter.

        ``||Q R x - y||^2`` and ``||R x - Q.T y||^2`` differ by a constant, so the same x is best.
        """
        matrix = self.matrix
        is_tall = self._length >= 4 * products.padded(matrix.variables)
        if not is_tall or matrix.ridge_root or matrix.has_intercept or matrix.columns.size > _LARGEST_REDUCED:
            return None
        Q, R = np.linalg.qr(matrix.columns[: matrix.variables].T)
        return np.ascontiguousarray(Q.T), Solvers(make_matrix(R, Terms()), len(R))

    def refill(self, A: NDArray) -> bool:
        """Take another matrix of the same shape, with no terms. Returns False if it is not finite."""
        scale = _fill_matrix(self.matrix, A)
        if scale != self.matrix.scale:
            self.matrix = self.matrix._replace(scale=scale)
        self._gram_workspace.shared.is_known.fill(False)
        vars(self).pop("_reduced", None)
        return not math.isnan(scale)

    def fit(self, vectors: FitVectors, sets: FitSets, x: NDArray, outcomes: NDArray) -> int | None:
        """Write x, by the Gram matrix wherever that is sure. Returns the first vector whose input is bad, if any.

        The outcomes come in as `LEFT_OUT` where the set is empty, and else as `TO_DO`.
        """
        if self.matrix.variables > LARGEST_GRAM:
            x[:] = np.nan
        elif not gram.fit_by_gram(self.matrix, vectors, sets, self._gram_workspace, x, outcomes):
            return None
        self._finish_reduced(vectors, sets, x, outcomes)
        return self.finish(vectors, sets, x, outcomes)

    def _finish_reduced(self, vectors: FitVectors, sets: FitSets, x: NDArray, outcomes: NDArray) -> None:
        """`finish` the plain vectors on a reduced matrix, if there is one."""
        if self._reduced is None:
            return
        basis, solvers = self._reduced
        chosen = outcomes == weighing.TO_DO
        reduced_y = np.empty(x.shape)
        weighing.change_basis(self.matrix, vectors, basis, self._qr_workspace.target, chosen, reduced_y)
        of_chosen = np.where(chosen, weighing.TO_DO, weighing.SOLVED).astype(np.int8)
        solvers.finish(make_vectors(reduced_y), sets, x, of_chosen)
        outcomes[chosen] = of_chosen[chosen]

    def finish(self, vectors: FitVectors, sets: FitSets, x: NDArray, outcomes: NDArray) -> int | None:
        """As `fit`, but by QR alone, for the vectors that are not `SOLVED`. x comes in as the starts, or NaN."""
        work = self._qr_workspace
        row = active_set.fit_by_qr(self.matrix, vectors, sets, work, x, outcomes)
        if row < 0:
            return None
        if outcomes[row] == weighing.BAD:
            return row
        if not np.abs(work.residual).max() < _LARGEST_RESIDUAL:
            raise out_of_range()
        raise NotConvergedError(
            "the active-set method did not end; the input is valid, so please report this"
        )


def _fit_one(
    solve: Callable[..., int | None], A: NDArray, y: NDArray, onto: Description, start: Segments
) -> NDArray:
    x = np.array(start.entries.d, ndmin=2)
    outcomes = np.full(1, weighing.TO_DO, np.int8)
    solvers = Solvers(make_matrix(A, Terms()), len(A))
    if solve(solvers, make_vectors(y[None]), make_sets(onto, start), x, outcomes) is not None:
        raise out_of_range()
    return x[0]


def fit_afresh(A: NDArray, y: NDArray, onto: Description, parameters: Segments) -> NDArray:
    """The best x for one finite y, with no checks. `parameters` are the set's, with any vector as long as x."""
    return _fit_one(Solvers.fit, A, y, onto, parameters)


def fit_from(A: NDArray, y: NDArray, onto: Description, start: Segments) -> NDArray:
    """As `fit_afresh`, but by QR from the vector of `start`, which lies in the set."""
    return _fit_one(Solvers.finish, A, y, onto, start)
