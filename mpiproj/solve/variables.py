"""Changes of variables, by which every set becomes a box cut by one sum, with real entries that are all there."""

import functools
import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from mpiproj.arrays.blocks import Block, Chunk, Position
from mpiproj.errors import BadEntryError, EmptySetError, empty_input, no_allowed_entry
from mpiproj.kernels import newton, reflect
from mpiproj.kernels.entry_lanes import stage
from mpiproj.kernels.limits import LARGEST
from mpiproj.kernels.reflect import Survey
from mpiproj.parallel.team import SAW_MISSING, SAW_PRESENT, Team
from mpiproj.sets.description import Description
from mpiproj.solve.problem import FindThreshold, Problem, Solution, Support

Solver = Callable[[Block], Solution]
"""Projects the block in its new variables. Collective."""


@np.errstate(all="ignore")
def standard(chunk: Chunk, at: Position = 0, less: float = 0.0) -> Chunk:
    """Entries in contiguous float64, with no centre and no metric, and with `less` times their weights taken off.

    `kernels.entry_lanes` has the changes of variables. About a centre these are the heights over it. They have the same
    tau and are cut by the radius itself, but lose the centre's digits beside a large entry, unless `less` cancels that.
    """
    x, w, lower, upper = np.empty((4, chunk.d.size))
    has_center = chunk.center is not None
    stage(chunk.d, chunk.parameters, has_center, x, w, lower, upper)
    if less:
        is_finite = np.isfinite(x)
        newton.shift(x, w, less)
        # An entry that overflowed here must not pass for one that the caller gave as infinite.
        np.clip(x, -LARGEST, LARGEST, out=x, where=is_finite)
    if has_center:
        np.minimum(x - lower, LARGEST, out=x)
        upper -= lower
        lower[:] = 0.0

    weights = None if chunk.w is None and chunk.metric is None else w
    return Chunk(x, weights) if chunk.upper is None else Chunk(x, weights, lower, upper)


def shift_block(block: Block, t: float, magnitudes: bool = False) -> Block:
    """The standard block with ``t * w`` taken off d, or off its magnitudes, as the result will have it."""
    if magnitudes:
        block = block.through(moduli_of)
    return block.through(functools.partial(standard, less=t))


@np.errstate(all="ignore")
def moduli_of(chunk: Chunk, at: Position = 0) -> Chunk:
    return chunk._replace(d=np.abs(chunk.d)).frozen()


@np.errstate(all="ignore")
def restore_phases(d: NDArray, moduli: NDArray, shrunk: NDArray, out: NDArray) -> None:
    """Write the complex numbers that have the phases of d and the moduli `shrunk`."""
    moduli = np.where(moduli > 0, moduli, 1)
    for part, target in ((d.real, out.real), (d.imag, out.imag)):
        # An entry that has not shrunk keeps its very bits. Adding 0 turns -0 into 0.
        target[...] = np.where(shrunk == moduli, part, part / moduli * shrunk) + 0.0


def solve_moduli(block: Block, solve: Solver) -> Solution:
    """Project complex entries onto a ball: their moduli shrink, and their phases stay. Collective."""
    solution = solve(block.through(moduli_of))

    def rebuild(chunk: Chunk, start: int, out: NDArray) -> None:
        moduli = moduli_of(chunk)
        shrunk = np.empty_like(moduli.d)
        solution.rebuild(moduli, start, shrunk)
        restore_phases(chunk.d, moduli.d, shrunk, out)

    return Solution(solution.tau, rebuild)


def solve_around_missing(block: Block, onto: Description, solve: Solver, team: Team) -> Solution:
    """Project with each missing entry replaced by one that can take no share. Collective.

    A vector that has no projection, or that the policy leaves out, gives NaN throughout.
    """
    no_share = -math.inf if onto.takes_minus_infinity else 0.0
    neutral = {"d": no_share, "w": 1.0, "lower": 0.0, "upper": 0.0, "center": 0.0, "metric": 1.0}
    # Every search makes a pass over all entries and then meets, so these flags reach all ranks at no cost.
    team.set_flag(SAW_MISSING, is_raised=False)
    team.set_flag(SAW_PRESENT, is_raised=False)

    def replaced(chunk: Chunk, at: Position = 0) -> Chunk:
        is_missing = np.isnan(chunk.d)
        count = np.count_nonzero(is_missing)
        if count < is_missing.size:
            team.set_flag(SAW_PRESENT)
        if not count:
            return chunk
        team.set_flag(SAW_MISSING)
        fields = chunk._asdict().items()
        arrays = (np.where(is_missing, neutral[name], array) for name, array in fields if array is not None)
        return chunk.like(arrays).frozen()

    try:
        solution: Solution | None = solve(block.through(replaced))
    except EmptySetError:  # raised by all ranks at the same step, after a pass over all entries
        solution = None
    any_missing = team.any_flag(SAW_MISSING)
    any_present = team.any_flag(SAW_PRESENT)
    if solution is None or not any_present or (any_missing and onto.nan_policy == "propagate"):
        nothing = Support(np.empty(0, np.int64), Chunk(np.empty(0, block.dtype)))
        return Solution(math.nan, lambda chunk, start, out: out.fill(np.nan), nothing, gives_nan=True)
    if not any_missing:
        return solution
    rebuild_present = solution.rebuild

    def rebuild(chunk: Chunk, start: int, out: NDArray) -> None:
        is_missing = np.isnan(chunk.d)  # before `out`, which may be d, is written
        rebuild_present(replaced(chunk), start, out)
        out[is_missing] = np.nan

    return solution._replace(rebuild=rebuild, gives_nan=True)


def _merge_surveys(surveys: list[Survey]) -> Survey:
    """The survey of a block, from those of its chunks in order."""
    of_nothing = Survey(valid=True, ones=0, depths=0.0, deepest=-math.inf, place=-1)
    deepest = max([of_nothing, *surveys], key=lambda survey: survey.deepest)  # of equals, the first
    ones = sum(survey.ones for survey in surveys)
    depths = math.fsum(survey.depths for survey in surveys)
    return deepest._replace(ones=ones, depths=depths)


def _merge_over_ranks(table: NDArray) -> tuple[float, ...]:
    """From each rank's length, ones, depths and deepest entry to those of all, and the first rank that has that."""
    lengths, ones, depths, deepest, _ = table.T.tolist()
    return sum(lengths), sum(ones), math.fsum(depths), max(deepest), deepest.index(max(deepest))


def _survey_cube(block: Block, base: float, team: Team) -> Survey:
    """How the whole vector lies in the cube ``[base, base + 1]``. The place is in this block, or -1. Collective."""

    def work(start: int, stop: int, thread: int) -> Survey:
        survey = reflect.survey(block.read(start, stop).d, base)
        if not survey.valid:
            raise BadEntryError
        return survey._replace(place=start + survey.place)

    own = _merge_surveys(block.sweep(team, work, "survey"))
    numbers = [block.length, own.ones, own.depths, own.deepest, team.rank]
    size, ones, depths, deepest, owner = team.reduce(numbers, _merge_over_ranks)
    if not size:
        raise empty_input()
    place = own.place if owner == team.rank else -1
    return Survey(valid=True, ones=int(ones), depths=depths, deepest=deepest, place=place)


def solve_parity(block: Block, base: float, find: FindThreshold, team: Team) -> Solution:
    """Project onto the parity polytope in the cube ``[base, base + 1]``. Collective.

    Either d clipped to the cube lies in the polytope, or it is too near a vertex with an odd number of ones. Then
    the entries' depths from that vertex are projected onto the unit simplex.
    """
    survey = _survey_cube(block, base, team)
    if survey.deepest == -math.inf:
        raise no_allowed_entry()
    flips_deepest, is_too_near, offset = reflect.odd_vertex(survey.ones, survey.depths, survey.deepest)
    if not is_too_near:
        return Solution(0.0, lambda chunk, start, out: reflect.clip(chunk.d, base, out))

    def flipped_place(start: Position) -> int:
        """Where in a chunk the entry is that the odd vertex has on its far face, or a place outside the chunk."""
        if flips_deepest and isinstance(start, int):  # a sample, which only guides the search, does without
            return survey.place - start
        return -1

    def depths_of(chunk: Chunk, start: Position) -> Chunk:
        depths = np.empty(chunk.d.size)
        reflect.reflect(chunk.d, base, flipped_place(start), offset, depths)
        return Chunk(depths)

    threshold = find(Problem(block.through(depths_of), radius=1.0), team)
    terms = threshold.array

    def rebuild(chunk: Chunk, start: int, out: NDArray) -> None:
        reflect.reflect_back(chunk.d, base, flipped_place(start), offset, terms, out)

    return Solution(offset + threshold.tau, rebuild)
