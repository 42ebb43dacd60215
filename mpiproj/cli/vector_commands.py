"""The commands on files of vectors: project, least-squares, verify and generate."""

import argparse
import re
from typing import Any

from mpiproj.cli.console import Console
from mpiproj.cli.options import Commands, Parser, add_command, add_force, whole_number
from mpiproj.cli.report import counted, report, warn_of_binding
from mpiproj.errors import InputError, printable
from mpiproj.files.generate import DISTRIBUTIONS, generate
from mpiproj.files.project import project_file
from mpiproj.mixtures.least_squares_file import least_squares_file
from mpiproj.parallel.team import Team
from mpiproj.result import Summary
from mpiproj.sets import SETS, make_set, options_of
from mpiproj.sets.base import NAN_POLICIES, ConvexSet
from mpiproj.sets.description import OWN
from mpiproj.solve.methods import METHODS
from mpiproj.storage.results import FITTED
from mpiproj.storage.stored import Address
from mpiproj.verify import verify


def add_commands(commands: Commands) -> None:
    _add_project(commands)
    _add_least_squares(commands)
    _add_verify(commands)
    _add_generate(commands)


def _add_project(commands: Commands) -> None:
    parser = add_command(
        commands,
        "project",
        _run_project,
        summary="project a vector in a file, or each along an axis, and write the result",
        examples="  mpirun -n 4 mpiproj project d.h5 v.h5\n"
        "  mpiproj project data.nc v.h5 --dataset /rain --onto l1-ball --radius 100\n"
        "  mpirun -n 8 mpiproj project cube.nc v.h5 --axis band --nan-policy omit --dense\n"
        "  mpiproj project rain.nc fixed.nc --dataset pr --axis lat,lon --weights area --metric area --radius own",
    )
    _add_problem(parser, sets=list(SETS), takes_own_radius=True)
    add = parser.add_argument
    add(
        "--metric",
        metavar="PATH",
        help="a dataset m, of IN or of --metric-file, for the distance sum(m * (v - d)**2)",
    )
    add("--metric-file", metavar="FILE", help="the file that holds the metric (default: IN)")
    add(
        "--method", choices=METHODS, default="auto", metavar="M", help=f"{', '.join(METHODS)} (default: auto)"
    )
    add("--dense", action="store_true", help="write every entry as v, not indices and values")


def _run_project(options: argparse.Namespace, team: Team, console: Console) -> int:
    warn_of_binding(options.threads, team)
    summary = project_file(
        options.source,
        options.target,
        _set_from_flags(options),
        dataset=options.dataset,
        stack=options.stack,
        method=options.method,
        comm=team,
        threads=options.threads,
        axis=options.axis,
        nan_policy=options.nan_policy,
        metric=_address(options.metric_file, options.metric),
        dense=options.dense,
        force=options.force,
    )
    costs = [counted(summary.passes, "pass", "passes")]
    if summary.vectors == 1:
        costs.append(f"{counted(summary.gathered, 'entry', 'entries')} gathered")
    costs.append(f"{summary.seconds:.2f} s")
    report(summary, _describe_result(summary, options, ", ".join(costs)), options, console)
    return 0


def _add_least_squares(commands: Commands) -> None:
    parser = add_command(
        commands,
        "least-squares",
        _run_least_squares,
        summary="find the mixture of a matrix's columns that best fits each vector in a file",
        examples="  mpirun -n 4 mpiproj least-squares cube.nc x.h5 "
        "--dataset reflectance --matrix endmembers --axis band\n"
        "  mpiproj least-squares cube.nc x.h5 --matrix-file library.csv --axis band --sample-weight good_bands",
    )
    _add_problem(parser, sets=[name for name in SETS if "parity" not in name], takes_own_radius=False)
    add = parser.add_argument
    add("--matrix", metavar="PATH", help="the dataset of the matrix, in IN or in --matrix-file")
    add(
        "--matrix-file",
        metavar="FILE",
        help="the file that holds the matrix, which may be a .csv or .tsv table",
    )
    add(
        "--sample-weight",
        metavar="PATH",
        help="a dataset with a weight for each row of the matrix, or for each entry of IN; 0 leaves one out",
    )
    add("--sample-weight-file", metavar="FILE", help="the file that holds those weights (default: IN)")
    add(
        "--ridge",
        type=float,
        default=0.0,
        metavar="R",
        help="add R * sum(x**2) to the objective (default: 0)",
    )
    add("--intercept", action="store_true", help="fit a constant for each vector too")


def _run_least_squares(options: argparse.Namespace, team: Team, console: Console) -> int:
    matrix = _address(options.matrix_file, options.matrix)
    if matrix is None:
        raise InputError("least-squares needs --matrix, a dataset of IN, or --matrix-file")
    warn_of_binding(options.threads, team)
    summary = least_squares_file(
        matrix,
        options.source,
        options.target,
        _set_from_flags(options),
        sample_weight=_address(options.sample_weight_file, options.sample_weight),
        ridge=options.ridge,
        intercept=options.intercept,
        dataset=options.dataset,
        stack=options.stack,
        axis=options.axis,
        nan_policy=options.nan_policy,
        comm=team,
        threads=options.threads,
        force=options.force,
    )
    report(summary, _describe_result(summary, options, f"{summary.seconds:.2f} s"), options, console)
    return 0


def _add_verify(commands: Commands) -> None:
    parser = add_command(
        commands,
        "verify",
        _run_verify,
        summary="check a result against the optimality conditions",
        examples="  mpiproj verify d.h5 v.h5",
    )
    parser.add_argument("source", metavar="IN", nargs="+", help="the inputs of the projection")
    parser.add_argument("target", metavar="OUT", help="its result file")


def _run_verify(options: argparse.Namespace, team: Team, console: Console) -> int:
    warn_of_binding(threads=1, team=team)
    summary = verify(options.source, options.target, team)
    kind = "best fit" if summary.get("method") == FITTED else "projection"
    claim = f"the {kind} of {_name_inputs(options.source)}"
    if summary.ok or options.json:
        report(summary, f"{options.target}: verified as {claim}", options, console)
    if summary.ok:
        return 0
    console.say(f"error: {options.target} is not {claim}: {summary.problem}")
    return 1


def _add_generate(commands: Commands) -> None:
    parser = add_command(
        commands,
        "generate",
        _run_generate,
        summary="write a seeded test vector as the dataset d",
        examples="  mpiproj generate d.h5 -n 1e8 --distribution normal",
    )
    add = parser.add_argument
    add("target", metavar="OUT", help="the HDF5 file to write")
    add(
        "-n",
        "--size",
        type=whole_number(1),
        required=True,
        metavar="N",
        help="the number of entries, such as 1e8",
    )
    add(
        "--distribution",
        choices=DISTRIBUTIONS,
        default="uniform",
        metavar="D",
        help=f"{', '.join(DISTRIBUTIONS)} (default: uniform)",
    )
    add("--dtype", choices=("float64", "float32"), default="float64", help="(default: float64)")
    add("--seed", type=whole_number(0), default=0, metavar="S", help="(default: 0)")
    add_force(parser)


def _run_generate(options: argparse.Namespace, team: Team, console: Console) -> int:
    summary = generate(
        options.target, options.size, options.distribution, options.dtype, options.seed, options.force, team
    )
    entries = f"{summary.size:,} {summary.distribution} {summary.dtype} entries"
    report(summary, f"{options.target}: {entries} in /d, seed {summary.seed}", options, console)
    return 0


def _add_problem(parser: Parser, *, sets: list[str], takes_own_radius: bool) -> None:
    """Add the flags that give an input, its vectors and a set, which project and least-squares share."""
    add = parser.add_argument
    add(
        "source",
        metavar="IN",
        nargs="+",
        help="HDF5 (also netCDF-4, MATLAB 7.3), .npy or Zarr; several are joined",
    )
    add("target", metavar="OUT", help="the HDF5 result file")
    add("--dataset", metavar="PATH", help="the dataset of IN (default: its only array of data, or else d)")
    add("--stack", metavar="NAME", help="join the inputs along a new first axis of this name, such as time")
    add(
        "--onto", choices=sets, default="simplex", metavar="SET", help=f"{', '.join(sets)} (default: simplex)"
    )
    radii = "a number or a dataset of IN"
    if takes_own_radius:
        radii = "a number, a dataset of IN, or own for each vector's own sum"
    add("--radius", metavar="B", help=f"{radii} (default: 1)")
    add("--at-most", action="store_true", help="let the sum be under the radius too")
    add("--weights", metavar="PATH", help="a dataset of weights, in IN or in --weights-file")
    add("--weights-file", metavar="FILE", help="the file that holds the weights (default: IN)")
    add("--upper", metavar="U", help="for capped-simplex and l1-ball: a number or a dataset of IN")
    add("--lower", metavar="L", help="likewise (default: 0 for capped-simplex, none for l1-ball)")
    add("--center", metavar="C", help="for l1-ball: a number or a dataset of IN (default: 0)")
    add(
        "--axis",
        type=_parse_axes,
        metavar="A",
        help="take each vector along these axes, by number or name: y,x",
    )
    add(
        "--nan-policy",
        choices=NAN_POLICIES,
        default="raise",
        help="for NaN and masked entries: leave them out, or their whole vector (default: raise)",
    )
    add("--threads", type=whole_number(1), default=1, metavar="T", help="threads on each rank (default: 1)")
    add_force(parser)


def _parse_axes(text: str) -> tuple[int | str, ...]:
    words = [word.strip() for word in text.split(",")]
    return tuple(int(word) if re.fullmatch(r"-?\d+", word) else word for word in words)


def _address(file: str | None, dataset: str | None) -> Any:
    """Where two flags say that an array is, or None. No file means IN."""
    return None if file is None and dataset is None else Address(file or "", dataset)


def _number_or_dataset(text: str) -> float | Address:
    try:
        return float(text)
    except ValueError:
        return Address(file="", dataset=text)  # no file means IN


def _set_arguments(options: argparse.Namespace) -> dict[str, Any]:
    """The arguments of a set that the flags give."""
    arguments: dict[str, Any] = {}
    if options.radius is not None:
        arguments["radius"] = OWN if options.radius == OWN else _number_or_dataset(options.radius)
    weights = _address(options.weights_file, options.weights)
    if weights is not None:
        arguments["weights"] = weights
    for name in ("upper", "lower", "center"):
        text = getattr(options, name)
        if text is not None:
            arguments[name] = _number_or_dataset(text)
    if options.at_most:
        arguments["at_most"] = True
    return arguments


def _set_from_flags(options: argparse.Namespace) -> ConvexSet:
    """The set of --onto, if it takes all the flags that are given, and has all that it needs."""
    accepted = options_of(options.onto)
    arguments = _set_arguments(options)
    for name in arguments:
        if name not in accepted:
            flag = "--" + name.replace("_", "-")
            other_sets = " or ".join(onto for onto in sorted(SETS) if name in options_of(onto))
            raise InputError(f"{flag} does not apply to {options.onto}; it needs --onto {other_sets}")
    for name, required in accepted.items():
        if required and name not in arguments:
            raise InputError(f"--onto {options.onto} needs --{name}: a number or a dataset of IN")
    return make_set(options.onto, arguments)


def _name_inputs(paths: list[str]) -> str:
    first, *others = paths
    if others:
        return f"{first} and {counted(len(others), 'more file')}"
    return first


def _describe_set(summary: Summary, options: argparse.Namespace) -> str:
    if "radius" not in options_of(summary.set):
        return summary.set
    radius = options.radius if summary.radius is None else f"{summary.radius:g}"
    return f"{summary.set}, {'sum at most' if summary.at_most else 'radius'} {radius}"


def _describe_result(summary: Summary, options: argparse.Namespace, costs: str) -> str:
    """Three lines: what was written, from what, and how."""
    nonzeros = f"{summary.nonzeros:,} of {counted(summary.size, 'entry', 'entries')} non-zero"
    solved = counted(summary.vectors, "vector") if summary.tau is None else f"tau {summary.tau:.10g}"
    output_line = f"{options.target}: {nonzeros}, {solved} ({_describe_set(summary, options)})"

    input_line = f"from {Address(_name_inputs(options.source), summary.dataset)}"
    if summary.missing:
        input_line += f", {counted(summary.missing, 'entry', 'entries')} missing"
    if summary.skipped:
        input_line += f", {counted(summary.skipped, 'vector')} left out"

    method_line = f"{summary.method} on {counted(summary.ranks, 'rank')}: {costs}"
    return "\n".join(map(printable, [output_line, input_line, method_line]))
