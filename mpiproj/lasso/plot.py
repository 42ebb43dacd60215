"""The plot of a path, and logarithmic axes that can be read."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from mpiproj.errors import InputError, require
from mpiproj.lasso.fitted import LassoResult
from mpiproj.parallel.ranks import team_for
from mpiproj.parallel.team import Team

_MOST_CURVES = 10


def _format_tick(value: float, _position: int) -> str:
    if 1e-3 <= value < 1e4:
        return f"{value:g}"
    return f"{value:.0e}".replace("e+0", "e").replace("e-0", "e-")


def label_log_axis(axis: Any) -> None:
    """Plain numbers, at 1, 2 and 5 of each decade where there are few. Call it once the data is drawn."""
    ticker = require("matplotlib.ticker", "a plot")
    low, high = axis.get_view_interval()
    decades = math.log10(high / low)
    multiples: Sequence[int]
    if decades > 3.5:
        multiples = (1,)
    elif decades > 0.8:
        multiples = (1, 2, 5)
    else:
        multiples = range(1, 10)
    axis.set_major_locator(ticker.LogLocator(subs=multiples))
    axis.set_major_formatter(_format_tick)
    axis.set_minor_formatter(ticker.NullFormatter())


class _CoefficientCurve(NamedTuple):
    """A feature's coefficient at each radius, and the largest of their magnitudes."""

    feature: int
    values: list[float]
    peak: float


def _keep_largest(a: list[_CoefficientCurve], b: list[_CoefficientCurve]) -> list[_CoefficientCurve]:
    return sorted(a + b, key=lambda curve: (-curve.peak, curve.feature))[:_MOST_CURVES]


def _largest_curves(path: Sequence[LassoResult], team: Team) -> list[_CoefficientCurve]:
    """Those of all ranks with the highest peaks, the highest first. Collective."""
    features = np.unique(np.concatenate([model.coefficients.indices for model in path]))
    table = np.zeros((features.size, len(path)))
    for column, model in enumerate(path):
        rows = np.searchsorted(features, model.coefficients.indices)
        table[rows, column] = model.coefficients.values
    peaks = np.abs(table).max(axis=1)
    highest = np.argsort(-peaks)[:_MOST_CURVES]
    curves = [_CoefficientCurve(int(features[row]), table[row].tolist(), peaks[row]) for row in highest]
    return team.combine(curves, _keep_largest)


def _draw_coefficients(axes: Any, radii: list[float], curves: list[_CoefficientCurve]) -> None:
    for curve in curves:
        axes.plot(radii, curve.values, marker=".", label=str(curve.feature))
    axes.set(xlabel="radius", ylabel="coefficient", title="The largest coefficients")
    if curves:
        axes.legend(title="feature, from 0", fontsize="small", ncols=2)


def _draw_objective(axes: Any, radii: list[float], objectives: list[float]) -> None:
    axes.plot(radii, objectives, marker=".", color="black")
    axes.set(xlabel="radius", ylabel="sum of squared residuals", title="The objective")


def _draw_validation_errors(axes: Any, radii: list[float], errors: list[float]) -> None:
    axes.plot(radii, errors, marker=".", color="black")
    axes.set(xlabel="radius", ylabel="mean squared error", title="The error on held-out rows")
    # A logarithmic axis cannot show 0.
    axes.set(xscale="log" if radii[0] else "linear", yscale="log" if min(errors) else "linear")
    for axis in (axes.xaxis, axes.yaxis):
        if axis.get_scale() == "log":
            label_log_axis(axis)


def _mark_radius(left: Any, right: Any, radius: float) -> None:
    left.axvline(radius, color="grey", linestyle="--")
    mark = right.axvline(radius, color="grey", linestyle="--")
    right.legend([mark], [f"chosen: {radius:.3g}"])


def plot_path(
    path: Sequence[LassoResult], *, validation_errors: Sequence[float] | None = None, comm: Any = None
) -> Any:
    """Plot the ten largest coefficients and the objective against the radius. Needs matplotlib.

    Parameters
    ----------
    path : sequence of LassoResult
        From `fit_path`.
    validation_errors : sequence of float, optional
        One for each fit. They take the objective's place, and the least is marked.
    comm : mpi4py.MPI.Comm, optional
        The communicator of the fit, if it had one.

    Returns
    -------
    matplotlib.figure.Figure
        On rank 0; None on the others.

    Examples
    --------
    >>> from mpiproj import lasso
    >>> path = lasso.fit_path([[1, 0], [0, 1]], [2.0, 0.5], [0.5, 1, 2, 3])
    >>> lasso.plot_path(path).savefig("path.png")
    """
    with team_for(comm).together() as team:
        figures = require("matplotlib.figure", "a plot")
        if not len(path):
            raise InputError("the path is empty")
        errors = [model.objective for model in path] if validation_errors is None else list(validation_errors)
        if len(errors) != len(path):
            raise InputError(f"the path has {len(path)} fits, but there are {len(errors)} validation errors")
        order = sorted(range(len(path)), key=lambda k: path[k].radius)
        path = [path[k] for k in order]
        errors = [errors[k] for k in order]
        curves = _largest_curves(path, team)
        if team.rank != 0:
            return None

        figure = figures.Figure(figsize=(10, 4), layout="constrained")
        left, right = figure.subplots(1, 2, sharex=True)
        radii = [model.radius for model in path]
        _draw_coefficients(left, radii, curves)
        if validation_errors is None:
            _draw_objective(right, radii, errors)
        else:
            _draw_validation_errors(right, radii, errors)
            _mark_radius(left, right, radii[int(np.argmin(errors))])
        return figure
