"""The plot of a path."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from mpiproj.errors import InputError, require
from mpiproj.lasso.functions import LassoResult
from mpiproj.parallel.ranks import team_for

_LINES = 10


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
        path, errors = [path[k] for k in order], [errors[k] for k in order]
        indices = np.unique(np.concatenate([model.coefficients.indices for model in path]))
        table = np.zeros((indices.size, len(path)))
        for k, model in enumerate(path):
            table[np.searchsorted(indices, model.coefficients.indices), k] = model.coefficients.values
        sizes = np.abs(table).max(axis=1)
        mine = [(-sizes[j], int(indices[j]), table[j].tolist()) for j in np.argsort(-sizes)[:_LINES]]
        lines = team.combine(mine, lambda a, b: sorted(a + b)[:_LINES])
        if team.rank:
            return None
        figure = figures.Figure(figsize=(10, 4), layout="constrained")
        left, right = figure.subplots(1, 2, sharex=True)
        radii = [model.radius for model in path]
        for _, index, values in lines:
            left.plot(radii, values, marker=".", label=str(index))
        left.set(xlabel="radius", ylabel="coefficient", title="The largest coefficients")
        if lines:
            left.legend(title="feature, from 0", fontsize="small", ncols=2)
        right.plot(radii, errors, marker=".", color="black")
        right.set(xlabel="radius", ylabel="sum of squared residuals", title="The objective")
        if validation_errors is not None:
            right.set(ylabel="mean squared error", title="The error on held-out rows")
            right.set(xscale="log" if radii[0] else "linear", yscale="log" if min(errors) else "linear")
            for axis in (right.xaxis, right.yaxis):
                if axis.get_scale() == "log":
                    label_log_axis(axis)
            best = radii[int(np.argmin(errors))]
            for axes in (left, right):
                mark = axes.axvline(best, color="grey", linestyle="--")
            right.legend([mark], [f"chosen: {best:.3g}"])
        return figure


def label_log_axis(axis: Any) -> None:
    """Plain numbers, at 1, 2 and 5 of each decade where there are few. Call it once the data is drawn."""
    ticker, (low, high) = require("matplotlib.ticker", "a plot"), axis.get_view_interval()
    decades = math.log10(high / low)
    axis.set_major_locator(
        ticker.LogLocator(subs=(1,) if decades > 3.5 else (1, 2, 5) if decades > 0.8 else range(1, 10))
    )
    axis.set_major_formatter(
        lambda value, _: (
            f"{value:g}" if 1e-3 <= value < 1e4 else f"{value:.0e}".replace("e+0", "e").replace("e-0", "e-")
        )
    )
    axis.set_minor_formatter(ticker.NullFormatter())
