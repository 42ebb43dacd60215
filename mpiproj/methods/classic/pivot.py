"""The pivot methods, and the paper's distributed-pivot scheme that they share."""

import math
from collections.abc import Callable

import numpy as np

from mpiproj.kernels import bucket as bucket_kernel
from mpiproj.kernels import pivots
from mpiproj.methods.classic.values import Values
from mpiproj.parallel.team import Team

Serial = Callable[[Values, float], float]
"""A method in one process. It may overwrite the values, of which there is at least one."""


def random_pivot(values: Values, radius: float) -> float:
    return pivots.pivot_and_partition(*values, radius, False)


def median_pivot(values: Values, radius: float) -> float:
    return pivots.pivot_and_partition(*values, radius, True)


def michelot(values: Values, radius: float) -> float:
    return pivots.michelot(*values, radius)


def bucket(values: Values, radius: float) -> float:
    return bucket_kernel.bucket(*values, radius, np.empty((bucket_kernel.BUCKETS, 4)))


def survivors(serial: Serial, values: Values, radius: float) -> Values:
    """What a block's own projection, with the full radius, leaves: the others are 0 in the whole one too."""
    if not values.r.size:
        return values
    return values.pick(values.r >= min(values.r.max(), serial(values.copy(), radius)))


def distributed(serial: Serial, values: Values, radius: float, team: Team) -> float:
    """Project each block, gather the survivors, project those on rank 0, and broadcast tau."""
    values = values.copy() if team.size == 1 else survivors(serial, values, radius).gather(team)
    return team.decide(lambda: serial(values, radius) if values.r.size else math.nan)
