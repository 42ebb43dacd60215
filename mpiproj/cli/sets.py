"""The flags that give an input, its vectors and a set, which project and least-squares share."""

import argparse
import re

from mpiproj.cli.options import Parser, add_force, whole
from mpiproj.cli.report import counted
from mpiproj.errors import InputError
from mpiproj.result import Summary
from mpiproj.sets import SETS, make_set, options_of
from mpiproj.sets.base import NAN_POLICIES, ConvexSet
from mpiproj.storage.stored import Address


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
