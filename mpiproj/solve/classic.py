"""The pivot methods and Condat's, each with the paper's scheme for running it on ranks."""

import math
from collections.abc import Callable

import numpy as np

from mpiproj.kernels import classic as classic_kernels
from mpiproj.kernels.classic import condat_filter, sweeps
from mpiproj.parallel.team import Team
from mpiproj.solve.values import Values

Serial = Callable[[Values, float], float]
"""A method in one process. It may overwrite the values, of which there is at least one."""


def random_pivot(values: Values, radius: float) -> float:
    return classic_kernels.pivot_and_partition(*values, radius, False)


def median_pivot(values: Values, radius: float) -> float:
    return classic_kernels.pivot_and_partition(*values, radius, True)


def michelot(values: Values, radius: float) -> float:
    return classic_kernels.michelot(*values, radius)


def bucket(values: Values, radius: float) -> float:
    return classic_kernels.bucket(*values, radius, np.empty((classic_kernels.BUCKETS, 4)))


def pivot_survivors(serial: Serial, values: Values, radius: float) -> Values:
    """What a block's own projection, with the full radius, leaves: the others are 0 in the whole one too."""
    if not values.r.size:
        return values
    return values.pick(values.r >= min(values.r.max(), serial(values.copy(), radius)))


def distributed_pivot(serial: Serial, values: Values, radius: float, team: Team) -> float:
    """Project each block, gather the survivors, project those on rank 0, and broadcast tau."""
    values = values.copy() if team.size == 1 else pivot_survivors(serial, values, radius).gather(team)
    return team.decide(lambda: serial(values, radius) if values.r.size else math.nan)


def condat_filtered(values: Values, radius: float) -> Values:
    """What Filter keeps."""
    kept = Values(*(np.empty(values.r.size) for _ in values.arrays))
    return kept.pick(slice(condat_filter(*values, radius, *kept) if values.r.size else 0))


def condat_survivors(values: Values, radius: float) -> Values:
    """A block's step on ranks: Filter, then exactly one sweep."""
    kept = condat_filtered(values, radius)
    return kept.pick(slice(sweeps(*kept, radius, 1)[1]))


def condat_finish(values: Values, radius: float) -> float:
    """Sweep until nothing drops."""
    return sweeps(*values, radius, values.r.size)[0] if values.r.size else math.nan


def condat(values: Values, radius: float, team: Team) -> float:
    """Filter each block, gather what is kept, sweep on rank 0, and broadcast tau."""
    kept = (
        condat_filtered(values, radius) if team.size == 1 else condat_survivors(values, radius).gather(team)
    )
    return team.decide(lambda: condat_finish(kept, radius))
