"""From a LIBSVM file to a model file, and from both to predictions."""

import contextlib
import io
import math
import os
import time
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mpiproj import arguments
from mpiproj.arrays.blocks import offset_and_total
from mpiproj.errors import InputError, require
from mpiproj.files.writing import sparse_datasets
from mpiproj.lasso.functions import LassoResult, Settings, fit_columns
from mpiproj.lasso.libsvm import Table, read_table
from mpiproj.lasso.matrix import Columns, spread
from mpiproj.lasso.plot import plot_path
from mpiproj.lasso.validation import Score, classes_of, cross_validate, find_radii, score
from mpiproj.parallel.team import Team
from mpiproj.result import Summary
from mpiproj.storage.output import open_output
from mpiproj.storage.results import ResultFile, header
from mpiproj.storage.source import first_bytes

_FIGURES = ("radius", "objective", "gap", "steps", "nonzeros", "converged", "intercept")


def _is_our_plot(path: str) -> bool:
    with contextlib.suppress(InputError):
        return b"tEXtSoftware\0mpiproj" in first_bytes(path)
    return False


def _figures(model: LassoResult) -> dict[str, Any]:
    return {name: getattr(model, name) for name in _FIGURES}


class Choice(NamedTuple):
    """The radii to fit at, and how to choose among them: by a file of other rows, by folds, or else the last."""

    largest: float | None
    radii: int
    validation: str | None = None
    folds: int | None = None


def _applied(table: Table, indices: NDArray, x: NDArray, team: Team) -> NDArray:
    """The table's rows times a sparse vector that all ranks have. Collective."""
    which = np.searchsorted(indices, table.features)
    known = np.append(indices, -1)[which] == table.features
    sums = np.bincount(table.rows[known], table.values[known] * x[which[known]], table.labels.size)
    return team.sum(sums.astype(np.float64))


def _scores_on(
    table: Table, path: list[LassoResult], first_index: int, classes: NDArray | None, team: Team
) -> list[Score]:
    scores = []
    for model in path:
        pieces = team.combine([(model.coefficients.indices, model.coefficients.values)])
        indices, x = map(np.concatenate, zip(*pieces, strict=True))
        scores.append(
            score(_applied(table, indices + first_index, x, team) + model.intercept, table.labels, classes)
        )
    return scores


def _scores_in_folds(
    columns: Columns, y: NDArray, count: int, radii: list[float], settings: Settings, team: Team
) -> list[Score]:
    """Rows are dealt to the folds in turn, as files are often sorted by label."""
    if count > y.size:
        raise InputError(f"{count} folds need as many rows, and there are {y.size}")
    held_out = (np.arange(y.size) % count == k for k in range(count))
    folds = cross_validate(
        columns,
        y,
        ((np.flatnonzero(~each), np.flatnonzero(each)) for each in held_out),
        radii,
        settings,
        team,
    )
    means = np.array(folds, float).mean(axis=0).tolist()
    return [Score(error, None if math.isnan(accuracy) else accuracy) for error, accuracy in means]


def fit_file(
    source: str,
    target: str,
    choice: Choice,
    settings: Settings,
    first_index: int | None,
    plot: str | None,
    force: bool,
    team: Team,
) -> Summary:
    """Fit at each radius, and write the chosen model as a result file. Collective."""
    began, inputs = time.perf_counter(), [source, *filter(None, [choice.validation])]
    largest = None if choice.largest is None else arguments.number(choice.largest, "radius")
    settings.check()
    output = open_output(target, inputs, force, team)
    if plot:
        require("matplotlib", "--plot")
        if not plot.lower().endswith(".png") or os.path.realpath(plot) == os.path.realpath(target):
            raise InputError(f"the plot must be a .png file of its own, not {plot}")
        picture = open_output(plot, inputs, force, team, replaceable=_is_our_plot)
    table = read_table(source, first_index, team)
    columns, labels, first_index = spread(table, team), table.labels, table.first_index
    if not table.width:
        raise InputError(f"{source} has labels but no features")
    del table
    held_out = read_table(choice.validation, 0, team) if choice.validation else None
    if held_out or choice.folds:
        radii = find_radii(columns, labels, choice.radii, largest, settings, team)
    else:
        radii = [
            (1.0 if largest is None else largest) * ((k + 1) / choice.radii) for k in range(choice.radii)
        ]
    scores = _scores_in_folds(columns, labels, choice.folds, radii, settings, team) if choice.folds else []
    path = fit_columns(columns, labels, radii, settings, team)
    if held_out:
        scores = _scores_on(
            held_out, path, first_index, classes_of(np.concatenate([labels, held_out.labels])), team
        )
    errors, entries = [each.error for each in scores], list(map(_figures, path))
    if not np.isfinite(errors).all():
        raise InputError("the squared errors on the held-out rows overflow")
    for entry, (error, accuracy) in zip(entries, scores, strict=False):
        entry |= {"validation_error": error} | ({} if accuracy is None else {"accuracy": accuracy})
    chosen = team.broadcast(int(np.argmin(errors)) if errors else -1)
    model, x = path[chosen], path[chosen].coefficients

    attributes = {
        "tau": x.tau,
        "set": "l1-ball",
        "dataset": "",
        "method": settings.solver,
        "first_index": first_index,
    }
    datasets = sparse_datasets(model.nonzeros, x.values.dtype)
    start, _ = offset_and_total(x.indices.size, team)
    with output.create(
        header(x.shape, attributes | _figures(model) | ({"positive": True} if settings.positive else {})),
        datasets,
    ) as draft:
        for name in datasets:
            draft.piece(name, start, start + x.indices.size)(start, getattr(x, name))
    if plot:
        figure, image = plot_path(path, validation_errors=errors or None, comm=team), io.BytesIO()
        team.decide(lambda: figure.savefig(image, format="png", dpi=100, metadata={"Software": "mpiproj"}))
        picture.write_bytes([image.getvalue()])

    summary = Summary(
        size=x.size, rows=labels.size, first_index=first_index, method=settings.solver, **entries[chosen]
    )
    summary.update(tau=x.tau, path=entries, ranks=team.size)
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
            raise InputError(f"{model} is not a Lasso model; make one with 'mpiproj lasso'")
        (indices, x), intercept = file.entries(0, file.size), file.number("intercept")
    trained_from = int(file.number("first_index", 0))
    table = read_table(source, first_index or 0, team, needs_labels=False)
    indices += trained_from if first_index is None else 0
    shift = 0 if first_index is None else trained_from - first_index
    return Predictions(_applied(table, indices, x, team) + intercept, table.labels, shift)
