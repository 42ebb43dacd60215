"""The commands lasso and predict."""

import argparse
import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mpiproj.cli.console import Console
from mpiproj.cli.options import Commands, Parser, add_command, add_force, whole_number
from mpiproj.cli.report import counted, report, warn_of_binding
from mpiproj.errors import InputError
from mpiproj.lasso.model_files import Choice, fit_file, predict_file
from mpiproj.lasso.solving import SOLVERS, Settings
from mpiproj.lasso.validation import classes_of, score
from mpiproj.parallel.team import Team
from mpiproj.result import Summary
from mpiproj.storage.output import open_output

_DEFAULT_RADII = 20
_MOST_RADII = 10_000
_LINES_A_WRITE = 65536


def add_commands(commands: Commands) -> None:
    _add_lasso(commands)
    _add_predict(commands)


def _add_first_index(parser: Parser, default: str) -> None:
    group = parser.add_mutually_exclusive_group()
    group.add_argument(
        "--zero-based",
        dest="first_index",
        action="store_const",
        const=0,
        help="the first feature of DATA is called 0",
    )
    group.add_argument(
        "--one-based",
        dest="first_index",
        action="store_const",
        const=1,
        help=f"the first feature of DATA is called 1 (default: {default})",
    )


def _add_lasso(commands: Commands) -> None:
    parser = add_command(
        commands,
        "lasso",
        _run_lasso,
        summary="fit least squares with sum(abs(x)) <= radius to a LIBSVM file",
        examples="  mpirun -n 4 mpiproj lasso train.txt.bz2 model.h5 --radius 2 --intercept\n"
        "  mpiproj lasso train.txt model.h5 --cv 5 --intercept --plot path.png",
    )
    add = parser.add_argument
    add("source", metavar="DATA", help="a LIBSVM file: plain, bz2, gz or xz")
    add("target", metavar="OUT", help="the model, as a result file")
    add("--radius", type=float, metavar="R", help="the radius (default: 1), or the largest to try")
    group = parser.add_mutually_exclusive_group()
    group.add_argument(
        "--validate", metavar="FILE", help="choose the radius of least error on this LIBSVM file"
    )
    group.add_argument(
        "--cv",
        type=whole_number(2),
        metavar="K",
        help="choose the radius by K folds, each with whole qid groups",
    )
    _add_settings(parser)
    add(
        "--path",
        type=whole_number(1),
        metavar="K",
        help=f"fit at K radii: evenly spaced up to R, or to choose from ({_DEFAULT_RADII} for a plot or a choice)",
    )
    add("--plot", metavar="PNG", help=f"plot the path (of {_DEFAULT_RADII} radii, unless --path is given)")
    _add_first_index(parser, default="zero-based if an index 0 occurs")
    add_force(parser)


def _add_settings(parser: Parser) -> None:
    """Add a flag for each field of `Settings`, under the field's name."""
    add = parser.add_argument
    add("--positive", action="store_true", help="allow no coefficient under 0")
    add("--intercept", action="store_true", help="also fit a constant, outside the ball")
    add(
        "--solver",
        choices=SOLVERS,
        default="spg",
        help="minibatch is the paper's (default: spg, which converges)",
    )
    add(
        "--tol",
        type=float,
        default=Settings.tol,
        metavar="G",
        help="the relative duality gap to reach (default: 1e-6)",
    )
    add("--max-steps", type=whole_number(1), metavar="N", help="(default: 100000 for spg, 100 for minibatch)")
    add(
        "--batch-size",
        type=whole_number(1),
        default=Settings.batch_size,
        metavar="M",
        help="for minibatch (default: 128)",
    )
    add(
        "--step-size",
        type=float,
        default=Settings.step_size,
        metavar="A",
        help="for minibatch (default: 0.05)",
    )
    add("--seed", type=whole_number(0), default=0, metavar="S", help="for minibatch (default: 0)")


def _run_lasso(options: argparse.Namespace, team: Team, console: Console) -> int:
    names = [field.name for field in dataclasses.fields(Settings) if field.name != "least_norm"]
    settings = Settings(**{name: getattr(options, name) for name in names})
    choice = Choice(options.radius, _count_radii(options), options.validate, options.cv)
    warn_of_binding(threads=1, team=team)
    summary = fit_file(
        options.source,
        options.target,
        choice,
        settings,
        options.first_index,
        options.plot,
        options.force,
        team,
    )
    report(summary, _describe_model(summary, options), options, console)
    return 0


def _count_radii(options: argparse.Namespace) -> int:
    if options.path is None:
        needs_path = options.plot or options.validate or options.cv
        return _DEFAULT_RADII if needs_path else 1
    if options.path > _MOST_RADII:
        raise InputError(f"--path takes at most {_MOST_RADII} radii, not {options.path}")
    return options.path


def _describe_model(summary: Summary, options: argparse.Namespace) -> str:
    """A line for the data, one for each radius, one for the chosen radius if any, and one for the model's file."""
    base = "one-based" if summary.first_index == 1 else "zero-based"
    if options.first_index is None:
        base += " (detected)"
    lines = [f"{options.source}: {counted(summary.rows, 'row')}, {counted(summary.size, 'feature')}, {base}"]
    for fit in summary.path:
        lines.append(_describe_fit(fit, intercept=options.intercept))
    if "validation_error" in summary:
        lines.append(f"chosen: radius {summary.radius:g}{_describe_validation(summary)}")
    ranks = counted(summary.ranks, "rank")
    lines.append(f"{options.target}: written by {summary.method} on {ranks}, {summary.seconds:.2f} s")
    return "\n".join(lines)


def _describe_fit(fit: dict[str, Any], intercept: bool) -> str:
    text = (
        f"radius {fit['radius']:g}: objective {fit['objective']:.10g}, gap {fit['gap']:.1e}, "
        f"{counted(fit['steps'], 'step')}, {counted(fit['nonzeros'], 'non-zero')}"
    )
    if intercept:
        text += f", intercept {fit['intercept']:.8g}"
    return text + _describe_validation(fit)


def _describe_validation(fit: dict[str, Any]) -> str:
    """The end of a fit's line: how it does on held-out rows, if there are any."""
    text = ""
    if "validation_error" in fit:
        text += f", validation error {fit['validation_error']:.6g}"
    if "accuracy" in fit:
        text += f", accuracy {fit['accuracy']:.4f}"
    return text


def _add_predict(commands: Commands) -> None:
    parser = add_command(
        commands,
        "predict",
        _run_predict,
        summary="apply a model from 'lasso' to a LIBSVM file",
        examples="  mpiproj predict model.h5 test.txt predictions.txt",
    )
    parser.add_argument("model", metavar="MODEL", help="the OUT of 'mpiproj lasso'")
    parser.add_argument("source", metavar="DATA", help="a LIBSVM file, with or without labels")
    parser.add_argument("target", metavar="OUT", help="a new text file, with one prediction a row")
    _add_first_index(parser, default="the same index is the same feature as in training")
    add_force(parser)


def _run_predict(options: argparse.Namespace, team: Team, console: Console) -> int:
    # Nothing marks a text file as ours, so only --force replaces one.
    output = open_output(
        options.target, [options.model, options.source], options.force, team, replaceable=lambda path: False
    )
    predictions, labels, index_shift = predict_file(options.model, options.source, options.first_index, team)

    labelled = ~np.isnan(labels)
    known_labels = labels[labelled]
    error = accuracy = None
    if known_labels.size:
        error, accuracy = score(predictions[labelled], known_labels, classes_of(known_labels))
    if not (np.isfinite(predictions).all() and np.isfinite(error or 0)):
        raise InputError(f"the predictions for {options.source}, or their squared errors, overflow")
    output.write_bytes(_encode_lines(predictions))

    summary = {
        "rows": labels.size,
        "mean_squared_error": error,
        "index_shift": index_shift,
        "ranks": team.size,
    }
    text = f"{options.target}: {counted(labels.size, 'prediction')}"
    if error is not None:
        text += f", mean squared error {error:.8g}"
    if accuracy is not None:
        summary["accuracy"] = accuracy
        text += f", accuracy {accuracy:.4f}"
    if 0 < known_labels.size < labels.size:
        text += f" on the {counted(known_labels.size, 'labelled row')}"
    if index_shift:
        text += f"\nthe flag shifts the indices: 1 in {options.source} is {1 + index_shift} in the model's own data"
    report(summary, text, options, console)
    return 0


def _encode_lines(values: NDArray) -> Iterator[bytes]:
    """One value a line, with all its digits. The text comes in parts, so that it is never in memory whole."""
    for start in range(0, values.size, _LINES_A_WRITE):
        part = values[start : start + _LINES_A_WRITE].tolist()
        yield "".join(f"{value!r}\n" for value in part).encode()
