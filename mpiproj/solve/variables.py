"""Changes of variables, by which every set becomes a box cut by one sum, with real entries that are all there."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mpiproj.arrays.blocks import Block, Chunk, Position
from mpiproj.errors import BadEntryError, EmptySetError, empty_input, no_allowed_entry
from mpiproj.kernels import reflect
from mpiproj.kernels.reflect import Survey
from mpiproj.parallel.team import SAW_MISSING, SAW_PRESENT, Team
from mpiproj.sets.description import Description
from mpiproj.solve.problem import FindThreshold, Problem, Solution, Support

Solver = Callable[[Block], Solution]
"""Projects the block in its new variables. Collective."""


def folded_set(onto: Description) -> Description:
    """The capped simplex that `fold` turns a ball with a centre into."""
    return onto._replace(magnitudes=False, above_lower=True)


@np.errstate(all="ignore")
def fold(chunk: Any, center: Any) -> tuple[Chunk, NDArray]:
    """The entries of a ball about a centre as those of a capped simplex, and the signs that mirror the result back.

    An entry of the result lies on the same side of the centre as d does. Mirror those that lie under it, and the centre
    is a lower bound, the box gives an upper one, and the radius limits the sum of the heights over the lower bounds.
    Mirroring rounds nothing, where ``d - center`` would lose the centre's digits beside a large d.
    """
    d, w, lower, upper = chunk
    signs = np.copysign(1.0, d - center)
    ceiling = np.maximum(signs * lower, signs * upper)
    is_good = (lower <= center) & (center <= upper) & np.isfinite(center)
    if not is_good.all():
        ceiling[~is_good] = np.nan  # so that the kernels report a bad entry
    signs_like_d = signs.astype(d.dtype, copy=False)
    return Chunk(signs_like_d * d, w, signs * center, ceiling).frozen(), signs_like_d


def unfold(signs: NDArray, out: NDArray) -> None:
    out *= signs
    out += 0.0  # turns -0 into 0


def solve_folded(block: Block, solve: Solver) -> Solution:
    """Project onto a ball about a centre; `solve` is for its `folded_set`. Collective."""

    def folded(chunk: Chunk, at: Position) -> Chunk:
        mirrored, _ = fold(chunk, block.center_at(at, chunk.d.size))
        return mirrored

    solution = solve(block.through(folded))

    def rebuild(chunk: Chunk, start: int, out: NDArray) -> None:
        mirrored, signs = fold(chunk, block.center_at(start, chunk.d.size))
        solution.rebuild(mirrored, start, out)
        unfold(signs, out)

    # Entries outside the support end at the centre, not at 0.
    return solution._replace(rebuild=rebuild, support=None)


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
    neutral = {"d": no_share, "w": 1.0, "lower": 0.0, "upper": 0.0}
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
