"""A dense matrix made ready for the compiled active-set solver, and that solver's work on many vectors."""

import math

import numpy as np
from numpy.typing import NDArray

from mpiproj.arrays.segments import Segments
from mpiproj.errors import NotConvergedError, out_of_range
from mpiproj.kernels import active_set as kernel
from mpiproj.sets.description import Description

_LEAST_EXPONENT = -1000
"""A matrix is scaled as if its largest entry had at least this exponent, so that the scale itself is finite."""

_LARGEST_RESIDUAL = 1e150
"""A fit that fails with a larger entry in its residual has failed because the squares overflow."""


class Factor:
    """The columns that the solver sees. With `reduce`, a tall matrix gives way to the R of its QR factorisation.

    ``||Q R x - y||^2`` and ``||R x - Q.T y||^2`` differ by a constant, so the same x is best, and R is square.
    """

    def __init__(self, matrix: NDArray, reduce: bool = True) -> None:
        # A power of two brings the entries near 1, so that their squares neither overflow nor underflow.
        _, exponent = math.frexp(np.abs(matrix).max())
        self.scale = 2.0 ** -max(exponent, _LEAST_EXPONENT)
        matrix = matrix * self.scale

        self.basis: NDArray | None = None
        if reduce and len(matrix) > matrix.shape[1]:
            Q, matrix = np.linalg.qr(matrix)
            self.basis = np.ascontiguousarray(Q.T)

        self.length, variables = matrix.shape
        self.columns = np.zeros((variables, kernel.padded(self.length)))
        self.columns[:, : self.length] = matrix.T

    def reduced(self, y: NDArray) -> NDArray:
        """Rows of y as the solver sees them. A row with an entry that is not finite gives one that has such too."""
        if self.basis is None:
            result = y.astype(np.float64)
        else:
            result = np.empty((len(y), self.length))
            kernel.change_basis(self.basis, y, result)
        with np.errstate(over="ignore"):
            return np.multiply(result, self.scale, out=result)

    def fit(self, reduced: NDArray, onto: Description, initial: Segments) -> NDArray:
        """The best x for each row of `reduced`, flat. `initial` holds the parameters, and the points to start from."""
        variables = len(self.columns)

        def parameter(given: NDArray | None, default: float) -> NDArray:
            # A copy is always writable, so numba compiles one signature.
            if given is None:
                return np.full(variables, default)
            return np.full(variables, given.item()) if given.size == 1 else np.array(given)

        entries = initial.widened().entries
        w = parameter(entries.w, 1.0)
        if onto.magnitudes and entries.lower is None:  # a ball about 0, with no box
            lower = np.full(variables, -np.inf)
            upper = np.full(variables, np.inf)
            center = np.full(variables, 0.0)
        else:
            lower = parameter(entries.lower, 0.0)
            upper = parameter(entries.upper, np.inf)
            center = parameter(entries.center, -np.inf)
        radii = np.array(initial.radii)
        x = np.array(entries.d, np.float64)
        work = kernel.workspace(variables, self.length)

        failed_row = kernel.fit_rows(
            self.columns, reduced, w, lower, upper, center, radii, onto.at_most, work, x
        )
        if failed_row < 0:
            return x
        if not np.abs(work.residual).max() < _LARGEST_RESIDUAL:
            raise out_of_range()
        raise NotConvergedError(
            "the active-set method did not end; the input is valid, so please report this"
        )
