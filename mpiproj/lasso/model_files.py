"""From a LIBSVM file to a model file, and from both to predictions."""

import contextlib
import io
import math
import os
import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mpiproj import arguments
from mpiproj.errors import InputError, require
from mpiproj.files.writing import sparse_datasets
from mpiproj.lasso.functions import LassoResult, Settings, fit_columns
from mpiproj.lasso.libsvm import LibsvmTable, read_table
from mpiproj.lasso.matrix import Columns, spread
from mpiproj.lasso.plot import plot_path
from mpiproj.lasso.validation import Score, classes_of, cross_validate, find_radii, score
from mpiproj.parallel.team import Team
from mpiproj.result import Summary
from mpiproj.storage.output import Output, open_output
from mpiproj.storage.results import ResultFile, result_attributes
from mpiproj.storage.source import first_bytes

_REPORTED = ("radius", "objective", "gap", "steps", "nonzeros", "converged", "intercept")
"""The fields of a fit that go into its file and the summary."""


class Choice(NamedTuple):
    """The radii to fit at, and how to choose among them: by a file of other rows, by folds, or else the last."""

    largest: float | None
    radii: int
    """How many."""
    validation: str | None = None
    folds: int | None = None


def _table_times(table: LibsvmTable, indices: NDArray, x: NDArray, team: Team) -> NDArray:
    """The table's rows times a sparse vector that all ranks have, with ascending indices. Collective."""
    positions = np.searchsorted(indices, table.features)
    # A feature after the last index finds the -1, which matches none.
    is_in_x = np.append(indices, -1)[positions] == table.features
    products = table.values[is_in_x] * x[positions[is_in_x]]
    sums = np.bincount(table.rows[is_in_x], weights=products, minlength=table.labels.size)
    return team.sum(sums.astype(np.float64))  # without any entries, bincount gives integers


def _score_on_table(
    table: LibsvmTable, path: list[LassoResult], first_index: int, classes: NDArray | None, team: Team
) -> list[Score]:
    """Each fit's score on a table that has its file's own indices; the fits' file counted from `first_index`.

    Collective.
    """
    scores = []
    for model in path:
        # The table is split by rows, so each rank needs all coefficients.
        blocks = team.combine([(model.coefficients.indices, model.coefficients.values)])
        indices = np.concatenate([block_indices for block_indices, _ in blocks])
        x = np.concatenate([block_values for _, block_values in blocks])
        predictions = _table_times(table, indices + first_index, x, team) + model.intercept
        scores.append(score(predictions, table.labels, classes))
    return scores


def _deal_folds(height: int, count: int) -> Iterator[tuple[NDArray, NDArray]]:
    """The rows to fit and to test on. Rows are dealt to the folds in turn, as files are often sorted by label."""
    for fold in range(count):
        is_held_out = np.arange(height) % count == fold
        yield np.flatnonzero(~is_held_out), np.flatnonzero(is_held_out)


def _score_in_folds(
    columns: Columns, y: NDArray, count: int, radii: list[float], settings: Settings, team: Team
) -> list[Score]:
    """Each radius's mean score over `count` folds. Collective."""
    if count > y.size:
        raise InputError(f"{count} folds need as many rows, and there are {y.size}")
    by_fold = cross_validate(columns, y, _deal_folds(y.size, count), radii, settings, team)
    means = np.array(by_fold, float).mean(axis=0).tolist()  # an accuracy of None becomes NaN
    return [Score(error, None if math.isnan(accuracy) else accuracy) for error, accuracy in means]


def _even_radii(largest: float | None, count: int) -> list[float]:
    last = 1.0 if largest is None else largest
    return [last * (k / count) for k in range(1, count + 1)]


def _report_on(model: LassoResult, held_out_score: Score | None = None) -> dict[str, Any]:
    report = {name: getattr(model, name) for name in _REPORTED}
    if held_out_score is not None:
        report["validation_error"] = held_out_score.error
        if held_out_score.accuracy is not None:
            report["accuracy"] = held_out_score.accuracy
    return report


def _write_model(
    output: Output, model: LassoResult, settings: Settings, first_index: int, team: Team
) -> None:
    """Write a fit as a result file, in which each rank's coefficients follow the last one's. Collective."""
    x = model.coefficients
    attributes = {
        "tau": x.tau,
        "set": "l1-ball",
        "dataset": "",
        "method": settings.solver,
        "first_index": first_index,
        **_report_on(model),
    }
    if settings.positive:
        attributes["positive"] = True
    datasets = sparse_datasets(model.nonzeros, x.values.dtype)
    start, _ = team.locate(x.indices.size)
    stop = start + x.indices.size
    with output.create(result_attributes(x.shape, attributes), datasets) as draft:
        for name, entries in (("indices", x.indices), ("values", x.values)):
            write = draft.range_writer(name, start, stop)
            write(start, entries)


def _is_our_plot(path: str) -> bool:
    """Whether a file has the mark that `_write_plot` leaves, and so may be replaced."""
    with contextlib.suppress(InputError):
        return b"tEXtSoftware\0mpiproj" in first_bytes(path)
    return False


def _open_plot(plot: str, target: str, inputs: list[str], force: bool, team: Team) -> Output:
    """Collective."""
    require("matplotlib", "--plot")
    if not plot.lower().endswith(".png") or os.path.realpath(plot) == os.path.realpath(target):
        raise InputError(f"the plot must be a .png file of its own, not {plot}")
    return open_output(plot, inputs, force, team, replaceable=_is_our_plot)


def _write_plot(output: Output, path: list[LassoResult], errors: list[float], team: Team) -> None:
    """Collective."""
    figure = plot_path(path, validation_errors=errors or None, comm=team)
    image = io.BytesIO()
    team.decide(lambda: figure.savefig(image, format="png", dpi=100, metadata={"Software": "mpiproj"}))
    output.write_bytes([image.getvalue()])


def _read_training_data(source: str, first_index: int | None, team: Team) -> tuple[Columns, NDArray, int]:
    """This rank's columns, the labels, and the file's first index. The table of entries is freed on return.

    Collective.
    """
    table = read_table(source, first_index, team)
    columns = spread(table, team)
    if not table.width:
        raise InputError(f"{source} has labels but no features")
    return columns, table.labels, table.first_index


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
    began = time.perf_counter()
    largest = None if choice.largest is None else arguments.number(choice.largest, "radius")
    settings.check()
    inputs = [source, choice.validation] if choice.validation else [source]
    output = open_output(target, inputs, force, team)
    plot_output = _open_plot(plot, target, inputs, force, team) if plot else None

    columns, labels, first_index = _read_training_data(source, first_index, team)
    # Its indices stay as they are written, so that the same index is the same feature in both files.
    held_out = read_table(choice.validation, first_index=0, team=team) if choice.validation else None

    if held_out is not None or choice.folds:
        radii = find_radii(columns, labels, choice.radii, largest, settings, team)
    else:
        radii = _even_radii(largest, choice.radii)
    scores = []
    if choice.folds:
        scores = _score_in_folds(columns, labels, choice.folds, radii, settings, team)
    path = fit_columns(columns, labels, radii, settings, team)
    if held_out is not None:
        classes = classes_of(np.concatenate([labels, held_out.labels]))
        scores = _score_on_table(held_out, path, first_index, classes, team)

    errors = [error for error, _ in scores]
    if not np.isfinite(errors).all():
        raise InputError("the squared errors on the held-out rows overflow")
    if scores:
        reports = [_report_on(model, its_score) for model, its_score in zip(path, scores, strict=True)]
        chosen = int(np.argmin(errors))
    else:
        reports = [_report_on(model) for model in path]
        chosen = len(path) - 1
    chosen = team.broadcast(chosen)

    _write_model(output, path[chosen], settings, first_index, team)
    if plot_output is not None:
        _write_plot(plot_output, path, errors, team)
    x = path[chosen].coefficients
    return Summary(
        size=x.size,
        rows=labels.size,
        first_index=first_index,
        method=settings.solver,
        **reports[chosen],
        tau=x.tau,
        path=reports,
        ranks=team.size,
        seconds=time.perf_counter() - began,
    )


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
        indices, x = file.entries(0, file.size)
        intercept = file.number("intercept")
    training_first_index = int(file.number("first_index", 0))
    if first_index is None:
        # Leave the file's indices as they are written, and give the model those of its training file.
        first_index = 0
        indices += training_first_index
        index_shift = 0
    else:
        index_shift = training_first_index - first_index
    table = read_table(source, first_index, team, needs_labels=False)
    predictions = _table_times(table, indices, x, team) + intercept
    return Predictions(predictions, table.labels, index_shift)
