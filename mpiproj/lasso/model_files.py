"""From a LIBSVM file to a model file, and from both to predictions."""

import contextlib
import dataclasses
import io
import os
import time
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mpiproj import arguments
from mpiproj.errors import InputError, require
from mpiproj.files.writing import sparse_datasets
from mpiproj.lasso.fitted import LassoResult
from mpiproj.lasso.libsvm import LibsvmTable, read_table
from mpiproj.lasso.matrix import spread
from mpiproj.lasso.paths import PathFit
from mpiproj.lasso.plot import plot_path
from mpiproj.lasso.radius import choose_radius, find_radii
from mpiproj.lasso.samples import Samples
from mpiproj.lasso.solving import Settings, fit_samples
from mpiproj.lasso.validation import Folds, Score, classes_of, deal_folds, mean_score, score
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
    table: LibsvmTable, indices: NDArray, x: NDArray, intercept: float, classes: NDArray | None, team: Team
) -> Score:
    """A fit's score on a table, from this rank's coefficients and their indices in that table. Collective."""
    # The table is split by rows, so each rank needs all coefficients.
    blocks = team.combine([(indices, x)])
    all_indices = np.concatenate([block_indices for block_indices, _ in blocks])
    all_x = np.concatenate([block_values for _, block_values in blocks])
    return score(_table_times(table, all_indices, all_x, team) + intercept, table.labels, classes)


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


class _Training(NamedTuple):
    """A file's rows, with this rank's columns."""

    samples: Samples
    first_index: int
    queries: NDArray | None


def _read_training_data(source: str, first_index: int | None, team: Team) -> _Training:
    """The table of entries is freed on return. Collective."""
    table = read_table(source, first_index, team)
    columns = spread(table, team)
    if not table.width:
        raise InputError(f"{source} has labels but no features")
    return _Training(Samples(columns, table.labels), table.first_index, table.queries)


_ScoredPath = tuple[list[LassoResult], list[Score]]


def _path_by_folds(training: _Training, choice: Choice, settings: Settings, team: Team) -> _ScoredPath:
    """Collective."""
    assert choice.folds
    samples = training.samples
    folds = Folds(samples, deal_folds(samples.y.size, choice.folds, training.queries), settings, team)
    radii = find_radii(
        samples, choice.radii, choice.largest, settings, team, lambda fit: folds.error_at(fit.radius)
    )
    return fit_samples(samples, radii, settings, team), [mean_score(folds.scores[radius]) for radius in radii]


def _path_by_file(training: _Training, choice: Choice, settings: Settings, team: Team) -> _ScoredPath:
    """Collective."""
    assert choice.validation
    samples = training.samples
    # Its indices stay as they are written, so that the same index is the same feature in both files.
    held_out = read_table(choice.validation, first_index=0, team=team)
    classes = classes_of(np.concatenate([samples.y, held_out.labels]))
    offset, _ = team.locate(samples.columns.width)

    def score_of(features: NDArray, x: NDArray, intercept: float) -> Score:
        return _score_on_table(held_out, features + training.first_index, x, intercept, classes, team)

    def error_of(fit: PathFit) -> float:
        return score_of(fit.point.features + offset, fit.point.values, fit.intercept).error

    radii = find_radii(samples, choice.radii, choice.largest, settings, team, error_of)
    path = fit_samples(samples, radii, settings, team)
    return path, [
        score_of(model.coefficients.indices, model.coefficients.values, model.intercept) for model in path
    ]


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
    if choice.largest is not None:
        choice = choice._replace(largest=arguments.number(choice.largest, "radius"))
    settings.check()
    inputs = [source, choice.validation] if choice.validation else [source]
    output = open_output(target, inputs, force, team)
    plot_output = _open_plot(plot, target, inputs, force, team) if plot else None

    training = _read_training_data(source, first_index, team)
    first_index = training.first_index
    choosing = dataclasses.replace(settings, least_norm=True)
    if choice.folds:
        path, scores = _path_by_folds(training, choice, choosing, team)
    elif choice.validation:
        path, scores = _path_by_file(training, choice, choosing, team)
    else:
        path = fit_samples(training.samples, _even_radii(choice.largest, choice.radii), settings, team)
        scores = []

    errors = [error for error, _ in scores]
    if scores:
        reports = [_report_on(model, its_score) for model, its_score in zip(path, scores, strict=True)]
        chosen = choose_radius([model.radius for model in path], errors)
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
        rows=training.samples.y.size,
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
