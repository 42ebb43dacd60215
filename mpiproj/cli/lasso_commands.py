"""The commands lasso and predict."""

import argparse
from typing import Any

import numpy as np

from mpiproj.cli.console import Console
from mpiproj.cli.options import Parser, add_command, add_force, whole
from mpiproj.cli.report import counted, report, warn_of_binding
from mpiproj.errors import InputError
from mpiproj.lasso.functions import SOLVERS, Settings
from mpiproj.lasso.model_files import Choice, fit_file, predict_file
from mpiproj.lasso.validation import classes_of, score
from mpiproj.parallel.team import Team
from mpiproj.storage.output import open_output


def _add_base(parser: Parser, default: str) -> None:
    group = parser.add_mutually_exclusive_group()
    for flag, first in (("--zero-based", 0), ("--one-based", 1)):
        text = f"the first feature of DATA is called {first}" + f" (default: {default})" * first
        group.add_argument(flag, dest="first_index", action="store_const", const=first, help=text)


def add_commands(commands: Any) -> None:
    parser = add_command(
        commands,
        "lasso",
        _lasso,
        "fit least squares with sum(abs(x)) <= radius to a LIBSVM file",
        "  mpirun -n 4 mpiproj lasso train.txt.bz2 model.h5 --radius 2 --intercept\n"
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
        "--cv", type=whole(2), metavar="K", help="choose the radius by K-fold cross-validation"
    )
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
    add("--max-steps", type=whole(1), metavar="N", help="(default: 100000 for spg, 100 for minibatch)")
    add(
        "--batch-size",
        type=whole(1),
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
    add("--seed", type=whole(0), default=0, metavar="S", help="for minibatch (default: 0)")
    add(
        "--path",
        type=whole(1),
        metavar="K",
        help="fit at K radii: evenly spaced up to R, or to choose from (default: 20)",
    )
    add("--plot", metavar="PNG", help="plot the path (of 20 radii, unless --path is given)")
    _add_base(parser, "zero-based if an index 0 occurs")
    add_force(parser)

    examples = "  mpiproj predict model.h5 test.txt predictions.txt"
    parser = add_command(
        commands, "predict", _predict, "apply a model from 'lasso' to a LIBSVM file", examples
    )
    parser.add_argument("model", metavar="MODEL", help="the OUT of 'mpiproj lasso'")
    parser.add_argument("source", metavar="DATA", help="a LIBSVM file, with or without labels")
    parser.add_argument("target", metavar="OUT", help="a new text file, with one prediction a row")
    _add_base(parser, "the same index is the same feature as in training")
    add_force(parser)


def _held_out(fit: dict[str, Any]) -> str:
    words = f", validation error {fit['validation_error']:.6g}" if "validation_error" in fit else ""
    return words + (f", accuracy {fit['accuracy']:.4f}" if "accuracy" in fit else "")


def _lasso(options: argparse.Namespace, team: Team, console: Console) -> int:
    settings = Settings(**{name: getattr(options, name) for name in Settings.__dataclass_fields__})
    count = options.path or (20 if options.plot or options.validate or options.cv else 1)
    if count > 10_000:
        raise InputError(f"--path takes at most 10000 radii, not {count}")
    choice = Choice(options.radius, count, options.validate, options.cv)
    warn_of_binding(1, team)
    files = options.source, options.target
    done = fit_file(*files, choice, settings, options.first_index, options.plot, options.force, team)
    base = ("zero", "one")[done.first_index] + "-based" + " (detected)" * (options.first_index is None)
    lines = [f"{options.source}: {counted(done.rows, 'row')}, {counted(done.size, 'feature')}, {base}"]
    for fit in done.path:
        lines.append(
            f"radius {fit['radius']:g}: objective {fit['objective']:.10g}, gap {fit['gap']:.1e}, "
            f"{counted(fit['steps'], 'step')}, {counted(fit['nonzeros'], 'non-zero')}"
            + f", intercept {fit['intercept']:.8g}" * options.intercept
            + _held_out(fit)
        )
    if "validation_error" in done:
        at_the_end = "; that is the largest that was tried" * (
            done.radius == done.path[-1]["radius"] == options.radius
        )
        lines.append(f"chosen: radius {done.radius:g}{_held_out(done)}{at_the_end}")
    lines.append(
        f"{options.target}: written by {done.method} on {counted(done.ranks, 'rank')}, {done.seconds:.2f} s"
    )
    report(done, "\n".join(lines), options, console)
    return 0


def _predict(options: argparse.Namespace, team: Team, console: Console) -> int:
    output = open_output(
        options.target, [options.model, options.source], options.force, team, replaceable=lambda path: False
    )
    predictions, labels, shift = predict_file(options.model, options.source, options.first_index, team)
    labelled = ~np.isnan(labels)
    known = labels[labelled]
    error, accuracy = score(predictions[labelled], known, classes_of(known)) if known.size else (None, None)
    if not (np.isfinite(predictions).all() and np.isfinite(error or 0)):
        raise InputError(f"the predictions for {options.source}, or their squared errors, overflow")
    parts = (predictions[start : start + 65536].tolist() for start in range(0, predictions.size, 65536))
    output.write_bytes("".join(f"{value!r}\n" for value in part).encode() for part in parts)
    text = f"{options.target}: {counted(labels.size, 'prediction')}"
    if error is not None:
        text += f", mean squared error {error:.8g}"
        text += "" if accuracy is None else f", accuracy {accuracy:.4f}"
        text += f" on the {counted(int(labelled.sum()), 'labelled row')}" * (not labelled.all())
    if shift:
        text += f"\nthe flag shifts the indices: 1 in {options.source} is {1 + shift} in the model's own data"
    summary = {"rows": labels.size, "mean_squared_error": error, "index_shift": shift, "ranks": team.size}
    report(summary | ({} if accuracy is None else {"accuracy": accuracy}), text, options, console)
    return 0
