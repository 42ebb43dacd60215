"""The one table of sets, by the names that the command, the result file and `verify` use."""

import dataclasses
from typing import Any

from mpiproj.sets import capped, l1_ball, parity, simplex
from mpiproj.sets.base import ConvexSet

SETS: dict[str, tuple[Any, dict[str, Any]]] = {
    # The class, and the arguments that the name fixes.
    "simplex": (simplex.Simplex, {}),
    "l1-ball": (l1_ball.L1Ball, {}),
    "parity": (parity.ParityPolytope, {"centered": False}),
    "centered-parity": (parity.ParityPolytope, {"centered": True}),
    "capped-simplex": (capped.CappedSimplex, {}),
}


def options_of(name: str) -> dict[str, bool]:
    """The arguments that the set of this name takes, and whether it needs each."""
    kind, fixed = SETS[name]
    fields = (field for field in dataclasses.fields(kind) if field.name not in fixed)
    return {field.name: field.default is dataclasses.MISSING for field in fields}


def make_set(name: str, options: dict[str, Any]) -> ConvexSet:
    """The set of this name, with some of `options_of(name)`."""
    kind, fixed = SETS[name]
    return kind(**fixed, **options)
