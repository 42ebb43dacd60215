"""The commands project, least-squares, verify and generate."""

import argparse
from typing import Any

from mpiproj.cli.console import Console
from mpiproj.cli.options import add_command, add_force, whole
from mpiproj.cli.report import counted, report, warn_of_binding
from mpiproj.cli.sets import add_problem, inputs_of, result_lines, set_of
from mpiproj.errors import InputError
from mpiproj.files.generate import DISTRIBUTIONS, generate
from mpiproj.files.project import project_file
from mpiproj.mixtures.least_squares_file import least_squares_file
from mpiproj.parallel.team import Team
from mpiproj.solve.methods import METHODS
from mpiproj.storage.results import FITTED
from mpiproj.storage.stored import Address
from mpiproj.verify import verify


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
