"""Least squares on a set, for vectors in memory."""

from typing import Any, NamedTuple

from numpy.typing import ArrayLike, NDArray

from mpiproj import arguments
from mpiproj.arrays.columns import Column
from mpiproj.arrays.segments import row_namer
from mpiproj.mixtures.design import check_design
from mpiproj.mixtures.fitter import Fitter
from mpiproj.mixtures.one_vector import fit_one_vector
from mpiproj.mixtures.terms import GivenTerms
from mpiproj.projection import UNIT_SIMPLEX
from mpiproj.sets.base import ConvexSet, describe
from mpiproj.storage.foreign import as_array, dimensions_of


class LeastSquaresResult(NamedTuple):
    """What `least_squares` gives with ``full_output=True``. All is NaN for a vector that was left out.

    Attributes
    ----------
    x : ndarray
        The coefficients.
    intercept : float or ndarray
        One for each vector. It is 0 unless one was fitted.
    rmse : float or ndarray
        For each vector, the root of its weighted mean squared residual. The ridge is no part of it.

    Examples
    --------
    >>> import mpiproj
    >>> fit = mpiproj.least_squares([[1, 0], [0, 1], [0, 0]], [5.25, 5.75, 5.0], intercept=True, full_output=True)
    >>> fit.x.round(12), round(fit.intercept, 12), round(fit.rmse, 12)
    (array([0.25, 0.75]), 5.0, 0.0)
    """

    x: NDArray
    intercept: Any
    rmse: Any


LeastSquaresResult.__module__ = "mpiproj"  # the name under which it is pickled


def least_squares(
    A: ArrayLike,
    y: ArrayLike,
    onto: ConvexSet = UNIT_SIMPLEX,
    *,
    sample_weight: ArrayLike | None = None,
    ridge: float = 0.0,
    intercept: bool = False,
    full_output: bool = False,
    axis: Any = None,
    nan_policy: str = "raise",
    threads: int = 1,
) -> Any:
    """Find the x in a set that minimises ``||A x - y||^2``: the mixture of A's columns that best explains y.

    With all options, x and b minimise ``sum(sample_weight * (A x + b - y)**2) + ridge * sum(x**2)``.
    It is exact: a finite active-set method, with no tolerance to choose. If several x are best, any is returned.

    Parameters
    ----------
    A : array_like
        A dense matrix, m by k, whose smaller side is at most 2,000. Columns may be dependent. It may have NaN in rows
        that are left out.
    y : array_like
        A vector of length m, or many along `axis`.
    onto : Simplex, CappedSimplex, L1Ball or NonNegative, default ``Simplex()``
        The set. Its parameters are as for `project` of an array shaped like x.
    sample_weight : array_like, optional
        Of length m, or shaped like y. It is not negative, and 0 leaves a row out.
    ridge : float, default 0
        Not negative. With it, k may be at most 2,000.
    intercept : bool, default False
        Whether to fit b, a number for each vector that is free of the set and of the ridge.
    full_output : bool, default False
        Whether to return each vector's intercept and error too.
    axis : int or str, optional
        The axis of y that has length m. It must be given unless y is 1-D.
    nan_policy : {"raise", "omit", "propagate"}, default "raise"
        For NaN and masked entries of y: "omit" fits a vector on its other entries, and "propagate" makes its x NaN.
    threads : int, default 1
        Threads, which share out the vectors.

    Returns
    -------
    ndarray or LeastSquaresResult
        x is shaped like y, with k in place of m. It is float32 for float32 and float16, and else float64.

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
    has_default_terms = sample_weight is None and type(ridge) is float and ridge == 0 and intercept is False
    has_default_call = axis is None and nan_policy == "raise" and type(threads) is int and threads == 1
    if has_default_terms and has_default_call and full_output is False:
        x = fit_one_vector(A, y, onto)
        if x is not None:
            return x

    array = as_array(y, "y")
    terms = GivenTerms(sample_weight, ridge, intercept)
    design = check_design(
        A, array.shape, array.dtype, dimensions_of(y), describe(onto, nan_policy), axis, terms
    )
    full_output = arguments.switch(full_output, "full_output")
    fitter = Fitter(design, arguments.count(threads, "threads"), measures=full_output)
    own_weights = design.terms.own_weights
    assert not isinstance(own_weights, Column)
    fits = fitter.fit(array, own_weights, design.parameters, row_namer(design.axes.across(array.shape)))
    if not full_output:
        return fits.x
    if array.ndim == 1:
        return LeastSquaresResult(fits.x, fits.intercept.item(), fits.rmse.item())
    return LeastSquaresResult(fits.x, fits.intercept, fits.rmse)
