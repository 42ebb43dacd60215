"""What the public calls return: the sparse result, and the summary of a job."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mpiproj.errors import require


class SparseResult:
    """The non-zero entries of a projection; under a communicator, those of this rank's piece.

    `project_sparse` and `load_result` make it; its constructor is not public.

    Attributes
    ----------
    indices : ndarray of int64
        Ascending positions in the whole vector, counted from 0 in C order.
    values : ndarray
        The entries there. None is 0, and those that would be NaN are left out.
    size : int
        The length of the whole vector.
    shape : tuple of int
        The shape of the whole input.
    tau : float or ndarray
        The threshold, rounded; of many vectors, one for each. Do not rebuild the result from it: with large
        entries that loses digits.

    Examples
    --------
    >>> import mpiproj
    >>> result = mpiproj.project_sparse([1.0, -1.0, 0.5])
    >>> result.indices, result.values, result.tau
    (array([0, 2]), array([0.75, 0.25]), 0.25)
    """

    __module__ = "mpiproj"

    def __init__(
        self,
        indices: NDArray,
        values: NDArray,
        shape: tuple[int, ...],
        tau: Any,
        offset: int = 0,
        piece_shape: tuple[int, ...] | None = None,
    ) -> None:
        self.indices = indices
        self.values = values
        self.shape = shape
        self.tau = tau
        self.size = math.prod(shape)
        self._offset = offset
        self._piece_shape = shape if piece_shape is None else piece_shape

    def __repr__(self) -> str:
        thresholds = f"{self.tau.size} vectors" if np.ndim(self.tau) else f"tau {self.tau}"
        return f"<SparseResult: {self.values.size} non-zeros, shape {self.shape}, {thresholds}>"

    def to_dense(self) -> NDArray:
        """Make an array of the result; under a communicator, of this rank's piece.

        Returns
        -------
        ndarray
            Shaped like the input, or like this rank's block of it.

        Examples
        --------
        >>> import mpiproj
        >>> mpiproj.project_sparse([1.0, -1.0, 0.5]).to_dense()
        array([0.75, 0.  , 0.25])
        """
        dense = np.zeros(self._piece_shape, self.values.dtype)
        dense.reshape(-1)[self.indices - self._offset] = self.values
        return dense

    def to_scipy(self) -> Any:
        """Make a SciPy sparse array of the whole shape; under a communicator it holds this rank's entries.

        Returns
        -------
        scipy.sparse.coo_array

        Examples
        --------
        >>> import mpiproj
        >>> mpiproj.project_sparse([[1.0, -1.0], [0.5, 0.0]]).to_scipy().nnz
        2
        """
        shape = self.shape or (1,)
        sparse = require("scipy.sparse", "to_scipy()")
        return sparse.coo_array((self.values.copy(), np.unravel_index(self.indices, shape)), shape=shape)


class Summary(dict[str, Any]):
    """What a job did: a dict whose keys are also attributes."""

    def __getattr__(self, name: str) -> Any:
        if name not in self:
            raise AttributeError(name)
        return self[name]
