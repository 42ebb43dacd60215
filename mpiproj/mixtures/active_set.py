"""A dense matrix made ready for the compiled active-set solver, and that solver's work on many vectors."""

import math

import numpy as np
from numpy.typing import NDArray

from mpiproj.arrays.segments import Segments
from mpiproj.errors import NotConvergedError, out_of_range
from mpiproj.kernels import active_set as kernel
from mpiproj.sets.description import Description


class Factor:
    """The columns that the solver sees. With `reduce`, a tall matrix gives way to the R of its QR factorisation."""

    def __init__(self, matrix: NDArray, reduce: bool = True) -> None:
        # A power of two brings the entries near 1, so that their squares neither overflow nor underflow.
        self.scale, self.basis = 2.0 ** -max(math.frexp(np.abs(matrix).max())[1], -1000), None
        matrix = matrix * self.scale
        if reduce and len(matrix) > matrix.shape[1]:
            basis, matrix = np.linalg.qr(matrix)
            self.basis = np.ascontiguousarray(basis.T)
        self.length = len(matrix)
        self.columns = np.zeros((matrix.shape[1], kernel.padded(self.length)))
        self.columns[:, : self.length] = matrix.T

    def reduced(self, y: NDArray) -> NDArray:
        """Rows of y as the solver sees them. An entry that is not finite makes one of these so too."""
        if self.basis is None:
            result = y.astype(np.float64)
        else:
            kernel.rotate(self.basis, y, result := np.empty((len(y), self.length)))
        with np.errstate(over="ignore"):
            return np.multiply(result, self.scale, out=result)

    def fit(self, reduced: NDArray, onto: Description, starts: Segments) -> NDArray:
        """The best x for each row, flat. `starts` holds the parameters, and the points to start from."""
        (x, w, lower, upper), count = starts.entries, len(self.columns)
        given = zip((w, lower, upper, starts.center), (1.0, 0.0, np.inf, -np.inf), strict=True)
        if onto.magnitudes and lower is None:
            given = zip((w, None, None, None), (1.0, -np.inf, np.inf, 0.0), strict=True)
        # Copies are writable, so numba compiles one signature.
        w, lower, upper, center = (
            np.full(count, default) if each is None else np.array(each) for each, default in given
        )
        x, work, radii = np.array(x, np.float64), kernel.workspace(count, self.length), np.array(starts.radii)
        failed = kernel.fit_rows(self.columns, reduced, w, lower, upper, center, radii, onto.at_most, work, x)
        if failed >= 0 and not np.abs(work.residual).max() < 1e150:
            raise out_of_range()
        if failed >= 0:
            raise NotConvergedError(
                "the active-set method did not end; the input is valid, so please report this"
            )
        return x
