"""The commands project, least-squares, verify and generate."""

import argparse
import re
from typing import Any

from mpiproj.cli.console import Console
from mpiproj.cli.options import Parser, add_command, add_force, whole
from mpiproj.cli.report import counted, report, warn_of_binding
from mpiproj.errors import InputError
from mpiproj.files.generate import DISTRIBUTIONS, generate
from mpiproj.files.project import project_file
from mpiproj.mixtures.least_squares_file import least_squares_file
from mpiproj.parallel.team import Team
from mpiproj.result import Summary
from mpiproj.sets import SETS, make_set, options_of
from mpiproj.sets.base import NAN_POLICIES, ConvexSet
from mpiproj.solve.methods import METHODS
from mpiproj.storage.results import FITTED
from mpiproj.storage.stored import Address
from mpiproj.verify import verify


def add_problem(parser: Parser) -> None:
    add = parser.add_argument
    add(
        "source",
        metavar="IN",
        nargs="+",
        help="HDF5 (also netCDF-4, MATLAB 7.3), .npy or Zarr; several are joined",
    )
    add("target", metavar="OUT", help="the HDF5 result file")
    add("--dataset", metavar="PATH", help="the dataset of IN (default: its only array of data, or else d)")
    add(
        "--onto",
        choices=SETS,
        default="simplex",
        metavar="SET",
        help=f"{', '.join(SETS)} (default: simplex)",
    )
    add("--radius", type=float, metavar="B", help="the radius (default: 1)")
    add("--at-most", action="store_true", help="let the sum be under the radius too")
    add("--weights", metavar="PATH", help="a dataset of weights, in IN or in --weights-file")
    add("--weights-file", metavar="FILE", help="the HDF5 or .npy file that holds the weights")
    add("--upper", metavar="U", help="for capped-simplex and l1-ball: a number or a dataset of IN")
    add("--lower", metavar="L", help="likewise (default: 0 for capped-simplex, none for l1-ball)")
    add("--center", metavar="C", help="for l1-ball: a number or a dataset of IN (default: 0)")
    add("--axis", type=_axes, metavar="A", help="take each vector along these axes, by number or name: y,x")
    add(
        "--nan-policy",
        choices=NAN_POLICIES,
        default="raise",
        help="for NaN and masked entries: leave them out, or their whole vector (default: raise)",
    )
    add("--threads", type=whole(1), default=1, metavar="T", help="threads on each rank (default: 1)")
    add_force(parser)


def _axes(text: str) -> tuple[int | str, ...]:
    return tuple(
        int(word) if re.fullmatch(r"\s*-?\d+\s*", word) else word.strip() for word in text.split(",")
    )


def _bound(text: str | None) -> float | Address | None:
    try:
        return None if text is None else float(text)
    except ValueError:
        return Address("", text)


def set_of(options: argparse.Namespace) -> ConvexSet:
    takes = options_of(options.onto)
    weighted = options.weights is not None or options.weights_file is not None
    given = {
        "radius": options.radius,
        "weights": Address(options.weights_file or "", options.weights) if weighted else None,
        "upper": _bound(options.upper),
        "lower": _bound(options.lower),
        "center": _bound(options.center),
        "at_most": options.at_most or None,
    }
    given = {name: value for name, value in given.items() if value is not None}
    for name in given:
        if name not in takes:
            takers = " or ".join(onto for onto in sorted(SETS) if name in options_of(onto))
            raise InputError(
                f"--{name.replace('_', '-')} does not apply to {options.onto}; it needs --onto {takers}"
            )
    for name, needed in takes.items():
        if needed and name not in given:
            raise InputError(f"--onto {options.onto} needs --{name}: a number or a dataset of IN")
    return make_set(options.onto, given)


def inputs_of(options: argparse.Namespace) -> str:
    return options.source[0] + f" and {counted(len(options.source) - 1, 'more file')}" * (
        len(options.source) > 1
    )


def result_lines(done: Summary, options: argparse.Namespace) -> str:
    """What was written, and from what."""
    radius = f", {'sum at most' if done.at_most else 'radius'} {done.radius:g}" * (
        "radius" in options_of(done.set)
    )
    found = f"tau {done.tau:.10g}" if done.tau is not None else counted(done.vectors, "vector")
    missing = f", {counted(done.missing, 'entry', 'entries')} missing" * bool(done.missing)
    missing += f", {counted(done.skipped, 'vector')} left out" * bool(done.skipped)
    return (
        f"{options.target}: {done.nonzeros:,} of {counted(done.size, 'entry', 'entries')} non-zero, "
        f"{found} ({done.set}{radius})\n"
        f"from {Address(inputs_of(options), done.dataset)}{missing}\n"
    )


def add_commands(commands: Any) -> None:
    parser = add_command(
        commands,
        "project",
        _project,
        "project a vector in a file, or each along an axis, and write the result",
        "  mpirun -n 4 mpiproj project d.h5 v.h5\n"
        "  mpiproj project data.nc v.h5 --dataset /rain --onto l1-ball --radius 100\n"
        "  mpirun -n 8 mpiproj project cube.nc v.h5 --axis band --nan-policy omit --dense",
    )
    add_problem(parser)
    add = parser.add_argument
    add(
        "--method", choices=METHODS, default="auto", metavar="M", help=f"{', '.join(METHODS)} (default: auto)"
    )
    add("--dense", action="store_true", help="write every entry as v, not indices and values")

    parser = add_command(
        commands,
        "least-squares",
        _least_squares,
        "find the mixture of a matrix's columns that best fits each vector in a file",
        "  mpirun -n 4 mpiproj least-squares cube.nc x.h5 --dataset reflectance --matrix endmembers --axis band",
    )
    add_problem(parser)
    parser.add_argument(
        "--matrix", metavar="PATH", help="the dataset of the matrix, in IN or in --matrix-file"
    )
    parser.add_argument("--matrix-file", metavar="FILE", help="the file that holds the matrix")

    examples = "  mpiproj verify d.h5 v.h5"
    parser = add_command(
        commands, "verify", _verify, "check a result against the optimality conditions", examples
    )
    parser.add_argument("source", metavar="IN", nargs="+", help="the inputs of the projection")
    parser.add_argument("target", metavar="OUT", help="its result file")

    examples = "  mpiproj generate d.h5 -n 1e8 --distribution normal"
    parser = add_command(
        commands, "generate", _generate, "write a seeded test vector as the dataset d", examples
    )
    add = parser.add_argument
    add("target", metavar="OUT", help="the HDF5 file to write")
    add("-n", "--size", type=whole(1), required=True, metavar="N", help="the number of entries, such as 1e8")
    names = ", ".join(DISTRIBUTIONS)
    add(
        "--distribution",
        choices=DISTRIBUTIONS,
        default="uniform",
        metavar="D",
        help=f"{names} (default: uniform)",
    )
    add("--dtype", choices=("float64", "float32"), default="float64", help="(default: float64)")
    add("--seed", type=whole(0), default=0, metavar="S", help="(default: 0)")
    add_force(parser)


def _project(options: argparse.Namespace, team: Team, console: Console) -> int:
    settings = {
        name: getattr(options, name)
        for name in ("dataset", "method", "threads", "axis", "nan_policy", "dense", "force")
    }
    warn_of_binding(options.threads, team)
    done = project_file(options.source, options.target, set_of(options), comm=team, **settings)
    gathered = f"{counted(done.gathered, 'entry', 'entries')} gathered, " * (done.vectors == 1)
    costs = f"{counted(done.ranks, 'rank')}: {counted(done.passes, 'pass', 'passes')}, {gathered}{done.seconds:.2f} s"
    report(done, f"{result_lines(done, options)}{done.method} on {costs}", options, console)
    return 0


def _least_squares(options: argparse.Namespace, team: Team, console: Console) -> int:
    if options.matrix is None and options.matrix_file is None:
        raise InputError("least-squares needs --matrix, a dataset of IN, or --matrix-file")
    matrix: Any = Address(options.matrix_file or "", options.matrix)
    settings = {
        name: getattr(options, name) for name in ("dataset", "threads", "axis", "nan_policy", "force")
    }
    warn_of_binding(options.threads, team)
    done = least_squares_file(matrix, options.source, options.target, set_of(options), comm=team, **settings)
    costs = f"{counted(done.ranks, 'rank')}: {done.seconds:.2f} s"
    report(done, f"{result_lines(done, options)}{done.method} on {costs}", options, console)
    return 0


def _verify(options: argparse.Namespace, team: Team, console: Console) -> int:
    warn_of_binding(1, team)
    done = verify(options.source, options.target, team)
    what = f"the {'best fit' if done.get('method') == FITTED else 'projection'} of {inputs_of(options)}"
    if done.ok or options.json:
        report(done, f"{options.target}: verified as {what}", options, console)
    if not done.ok:
        console.say(f"error: {options.target} is not {what}: {done.problem}")
    return 0 if done.ok else 1


def _generate(options: argparse.Namespace, team: Team, console: Console) -> int:
    done = generate(
        options.target, options.size, options.distribution, options.dtype, options.seed, options.force, team
    )
    text = f"{options.target}: {done.size:,} {done.distribution} {done.dtype} entries in /d, seed {done.seed}"
    report(done, text, options, console)
    return 0
