"""Condat's method, and the paper's distributed Filter."""

import math

import numpy as np

from mpiproj.kernels.condat import condat_filter, sweeps
from mpiproj.methods.classic.values import Values
from mpiproj.parallel.team import Team


def filtered(values: Values, radius: float) -> Values:
    """What Filter keeps."""
    kept = Values(*(np.empty(values.r.size) for _ in values.arrays))
    return kept.pick(slice(condat_filter(*values, radius, *kept) if values.r.size else 0))


def survivors(values: Values, radius: float) -> Values:
    """A block's step on ranks: Filter, then exactly one sweep."""
    kept = filtered(values, radius)
    return kept.pick(slice(sweeps(*kept, radius, 1)[1]))


def finish(values: Values, radius: float) -> float:
    """Sweep until nothing drops."""
    return sweeps(*values, radius, values.r.size)[0] if values.r.size else math.nan


def condat(values: Values, radius: float, team: Team) -> float:
    """Filter each block, gather what is kept, sweep on rank 0, and broadcast tau."""
    kept = filtered(values, radius) if team.size == 1 else survivors(values, radius).gather(team)
    return team.decide(lambda: finish(kept, radius))
