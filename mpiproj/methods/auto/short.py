"""A short unweighted vector that is spread over ranks, or lies in a file."""

import numpy as np

from mpiproj.kernels import newton, rows
from mpiproj.kernels.limits import LARGEST
from mpiproj.methods.auto.search import search
from mpiproj.methods.problem import Problem, Support, Threshold
from mpiproj.parallel.team import Team
from mpiproj.vectors.blocks import Chunk


def gather_and_solve(problem: Problem, team: Team) -> Threshold:
    """The paper's scheme as it stands, with the kernel of one process on rank 0. Collective."""
    support = _filter(problem, team)
    candidates = support.chunk.gather(team)
    terms = team.decide(lambda: _solve(candidates, problem))
    return Threshold(terms, support) if terms else search(problem, team)  # which says what is wrong


def _filter(problem: Problem, team: Team) -> Support:
    """Drop what lies further than the radius under its chunk's largest entry."""
    block = problem.block

    def work(start: int, stop: int, thread: int) -> tuple[np.ndarray, np.ndarray]:
        d = block.read(start, stop).d
        values = np.abs(d) if problem.magnitudes else d
        places = np.flatnonzero(~(values < np.float64(max(float(values.max()) - problem.radius, -LARGEST))))
        return places + start, d[places]

    parts = [(np.empty(0, np.int64), block.read(0, 0).d), *block.sweep(team, work, "filter")]
    places, values = map(np.concatenate, zip(*parts, strict=True))
    return Support(places, Chunk(values))


def _solve(candidates: Chunk, problem: Problem) -> tuple[float, ...]:
    d, terms = candidates.frozen().d, np.empty(newton.MOST_TERMS)
    count = rows.find_terms(
        d, None, problem.magnitudes, problem.at_most, problem.radius, np.empty(d.size), terms
    )
    return tuple(terms[:count].tolist())
