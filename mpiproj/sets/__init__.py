"""The sets: what each is, its parameters checked against d, and whether a point lies in it.

Here is the one table of them, by the names that the command, the result file and `verify` use.
"""

import dataclasses
from typing import Any, NamedTuple

from mpiproj.sets.base import ConvexSet
from mpiproj.sets.capped import CappedSimplex
from mpiproj.sets.l1_ball import L1Ball
from mpiproj.sets.non_negative import NonNegative
from mpiproj.sets.parity import ParityPolytope
from mpiproj.sets.simplex import Simplex


class NamedSet(NamedTuple):
    """A set's class, and the arguments that its name fixes."""

    kind: Any
    fixed: dict[str, Any]


SETS = {
    "simplex": NamedSet(Simplex, {}),
    "l1-ball": NamedSet(L1Ball, {}),
    "parity": NamedSet(ParityPolytope, {"centered": False}),
    "centered-parity": NamedSet(ParityPolytope, {"centered": True}),
    "capped-simplex": NamedSet(CappedSimplex, {}),
    "non-negative": NamedSet(NonNegative, {}),
}


def options_of(name: str) -> dict[str, bool]:
    """The arguments that the set of this name takes, and whether it needs each."""
    kind, fixed = SETS[name]
    fields = [field for field in dataclasses.fields(kind) if field.name not in fixed]
    return {field.name: field.default is dataclasses.MISSING for field in fields}


def make_set(name: str, options: dict[str, Any]) -> ConvexSet:
    """The set of this name, with some of `options_of(name)`."""
    kind, fixed = SETS[name]
    return kind(**fixed, **options)
