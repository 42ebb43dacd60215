"""A fitted Lasso, and its predictions."""

import dataclasses
from typing import Any

from numpy.typing import NDArray

from mpiproj.errors import InputError
from mpiproj.lasso.matrix import (
    Columns,
    columns_of,
    in_column_order,
)
from mpiproj.lasso.objective import Point, stored_part
from mpiproj.parallel.agreement import agreeing
from mpiproj.parallel.ranks import team_for
from mpiproj.parallel.team import Team
from mpiproj.result import SparseResult


@dataclasses.dataclass(frozen=True, eq=False)
class LassoResult:
    """A fitted model. `fit` and `fit_path` make it; its constructor is not public.

    Attributes
    ----------
    coefficients : SparseResult
        The non-zeros of x; under a communicator, those of this rank's features.
    intercept : float
        0 unless one was asked for.
    radius, objective, gap : float
        The objective is the weighted sum of the squares of ``A x + intercept - y``. The gap bounds its relative excess
        over the least.
    steps, nonzeros : int
        `nonzeros` counts those on all ranks.
    converged : bool
        Whether the gap is within the tolerance.

    Examples
    --------
    >>> from mpiproj import lasso
    >>> model = lasso.fit([[1, 0], [0, 1]], [2.0, 0.5], radius=1)
    >>> model.x.round(6), model.nonzeros, model.converged
    (array([1., 0.]), 1, True)
    """

    __module__ = "mpiproj.lasso"

    coefficients: SparseResult
    intercept: float
    radius: float
    objective: float
    gap: float
    steps: int
    nonzeros: int
    converged: bool
    _features: Any = dataclasses.field(default=(None, None), repr=False)

    @property
    def x(self) -> NDArray:
        """The coefficients as a new dense vector; under a communicator, this rank's block."""
        return self.coefficients.to_dense()

    def predict(self, A: Any, *, comm: Any = None) -> NDArray:
        """Compute ``A x + intercept``.

        Parameters
        ----------
        A : array_like or SciPy sparse matrix
            With the columns that this process gave to `fit`.
        comm : mpi4py.MPI.Comm, optional
            The communicator of the fit, if it had one.

        Returns
        -------
        ndarray
            One value a row, on every rank.

        Examples
        --------
        >>> from mpiproj import lasso
        >>> lasso.fit([[1, 0], [0, 1]], [2.0, 0.5], radius=1).predict([[3, 4]]).round(6)
        array([3.])
        """
        with team_for(comm).together() as team:
            columns = columns_of(in_column_order(A, self._features))
            x = self.x
            with agreeing(team, {"call": "predict", "number of rows": columns.height}):
                _, width = team.locate(columns.width)
            if columns.width != x.size or width != self.coefficients.size:
                raise InputError(
                    f"A has {columns.width} columns here and {width} in all, but the model has {x.size} and "
                    f"{self.coefficients.size}; give it the columns and the comm of the fit"
                )
            own = self.coefficients
            return predict_rows(columns, Point(own.indices - own._offset, own.values), self.intercept, team)


def predict_rows(columns: Columns, point: Point, intercept: float, team: Team) -> NDArray:
    """For rows whose columns are split as in the fit. Collective."""
    which, values = stored_part(columns, point)
    return team.sum(columns.times(which, values)) + intercept
