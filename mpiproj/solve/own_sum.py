"""The radius "own" of a vector that is spread over the ranks: its weighted sum, which takes one more read."""

import math
from typing import NamedTuple

from numpy.typing import NDArray

from mpiproj.arrays.blocks import Block
from mpiproj.errors import BadEntryError, EmptySetError, out_of_range
from mpiproj.kernels.entry_lanes import WEIGHTS, are_within_bounds, weighted_sum
from mpiproj.kernels.limits import bounds_slack
from mpiproj.parallel.team import Team
from mpiproj.solve.problem import FindThreshold, Problem, Threshold


class _OwnSum(NamedTuple):
    total: float
    size: float
    """The sum of the terms' magnitudes."""
    is_within_bounds: float
    """1 if all entries are valid and within their bounds, and else 0."""


def _merge(parts: list[_OwnSum] | list[list[float]]) -> _OwnSum:
    size = sum(size for _, size, _ in parts)
    total = math.fsum(total for total, _, _ in parts) if size < math.inf else math.nan
    return _OwnSum(total, size, float(all(is_within for _, _, is_within in parts)))


def _measure(block: Block, team: Team) -> tuple[_OwnSum, float]:
    """The sum of the whole vector, and its length. Collective."""
    is_within_so_far = True

    def measure_chunk(start: int, stop: int, thread: int) -> _OwnSum:
        nonlocal is_within_so_far
        chunk = block.read(start, stop)
        parameters = chunk.parameters
        # After the first entry that is out of bounds, only d and its weights are read.
        if is_within_so_far and not are_within_bounds(chunk.d, parameters):
            is_within_so_far = False
        return _OwnSum(*weighted_sum(chunk.d, parameters[WEIGHTS]), float(is_within_so_far))

    def merge_ranks(table: NDArray) -> list[float]:
        return [*_merge(table[:, :-1].tolist()), table[:, -1].sum()]

    own = _merge(block.sweep(team, measure_chunk, "sum"))
    *whole, length = team.reduce([*own, block.length], merge_ranks)
    return _OwnSum(*whole), length


def find_at_own_radius(problem: Problem, find: FindThreshold, team: Team) -> tuple[Problem, Threshold]:
    """The problem with its block's own sum as the radius, and its threshold. Collective."""
    own, length = _measure(problem.block, team)
    if own.is_within_bounds and length:  # an empty d is for the method to refuse
        return problem, Threshold((0.0,), largest_parameter=0.0)
    if math.isnan(own.total):  # unless a bad entry is then found, the sum has overflowed
        raise BadEntryError(str(out_of_range()))

    problem = problem._replace(radius=own.total if problem.bounded else max(own.total, 0.0), own_radius=True)
    threshold = find(problem, team)  # even for an empty set, as only that checks all entries
    if own.total < problem.radius - bounds_slack(problem.block.dtype.itemsize) * own.size:
        raise EmptySetError(
            f"the set is empty: the vector's own sum is {own.total:.16g}, which is negative; "
            "with nan_policy (--nan-policy) omit it comes out NaN; for zeros, give the radii yourself"
        )
    return problem, threshold
