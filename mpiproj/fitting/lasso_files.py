"""From a LIBSVM file to a model file, and from both to predictions."""

import contextlib
import io
import os
import time
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mpiproj.checks import arguments
from mpiproj.errors import InputError, require
from mpiproj.files.writing import sparse_datasets
from mpiproj.fitting.lasso import LassoResult, Settings, fit_columns
from mpiproj.fitting.libsvm import read_table
from mpiproj.fitting.matrix import spread
from mpiproj.fitting.plot import plot_path
from mpiproj.parallel.team import Team
from mpiproj.result import Summary
from mpiproj.storage.output import Output
from mpiproj.storage.results import ResultFile, header
from mpiproj.storage.source import first_bytes
from mpiproj.vectors.blocks import place

_FIGURES = ("radius", "objective", "gap", "steps", "nonzeros", "converged", "intercept")


def _is_our_plot(path: str) -> bool:
    with contextlib.suppress(InputError):
        return b"tEXtSoftware\0mpiproj" in first_bytes(path)
    return False


def _figures(model: LassoResult) -> dict[str, Any]:
    return {name: getattr(model, name) for name in _FIGURES}


def fit_file(
    source: str,
    target: str,
    radii: list[float],
    settings: Settings,
    first_index: int | None,
    plot: str | None,
    force: bool,
    team: Team,
) -> Summary:
    """Fit at each radius, and write the last model as a result file. Collective."""
    began = time.perf_counter()
    radii = [arguments.number(radius, "radius") for radius in radii]
    settings.check()
    output = Output(target, [source], force, team)
    if plot:
        require("matplotlib", "--plot")
        if not plot.lower().endswith(".png") or os.path.realpath(plot) == os.path.realpath(target):
            raise InputError(f"the plot must be a .png file of its own, not {plot}")
        picture = Output(plot, [source], force, team, replaceable=_is_our_plot)
    table = read_table(source, first_index, team)
    columns, labels, first_index = spread(table, team), table.labels, table.first_index
    if not table.width:
        raise InputError(f"{source} has labels but no features")
    del table
    path = fit_columns(columns, labels, radii, settings, team)
    model, x = path[-1], path[-1].coefficients

    attributes = {
        "tau": x.tau,
        "set": "l1-ball",
        "dataset": "",
        "method": settings.solver,
        "first_index": first_index,
    }
    datasets = sparse_datasets(model.nonzeros, x.values.dtype)
    start, _ = place(x.indices.size, team)
    with output.create(header(x.shape, attributes | _figures(model)), datasets) as draft:
        for name in datasets:
            draft.piece(name, start, start + x.indices.size)(start, getattr(x, name))
    if plot:
        figure, image = plot_path(path, comm=team), io.BytesIO()
        team.decide(lambda: figure.savefig(image, format="png", dpi=100, metadata={"Software": "mpiproj"}))
        picture.write_bytes([image.getvalue()])

    summary = Summary(
        size=x.size, rows=labels.size, first_index=first_index, method=settings.solver, **_figures(model)
    )
    summary.update(tau=x.tau, path=[_figures(each) for each in path], ranks=team.size)
    summary["seconds"] = time.perf_counter() - began
    return summary


class Predictions(NamedTuple):
    """On every rank. A row without a label has NaN there."""

    values: NDArray
    labels: NDArray
    index_shift: int
    """What was added to the file's indices to get the model's."""


@np.errstate(all="ignore")
def predict_file(model: str, source: str, first_index: int | None, team: Team) -> Predictions:
    """Apply a model to a LIBSVM file. Collective.

    Unless the file's `first_index` is given, the same index is the same feature. One that the model never saw
    counts for nothing.
    """
    with contextlib.ExitStack() as stack:
        file = ResultFile(model, stack)
        if "first_index" not in file.attributes:
            raise InputError(f"{model} is a projection, not a model; make one with 'mpiproj lasso'")
        (indices, x), intercept = file.entries(0, file.size), file.number("intercept")
    trained_from = int(file.number("first_index", 0))
    table = read_table(source, first_index or 0, team, needs_labels=False)
    indices += trained_from if first_index is None else 0
    which = np.searchsorted(indices, table.features)
    known = np.append(indices, -1)[which] == table.features
    sums = np.bincount(table.rows[known], table.values[known] * x[which[known]], table.labels.size)
    shift = 0 if first_index is None else trained_from - first_index
    return Predictions(team.sum(sums.astype(np.float64)) + intercept, table.labels, shift)
