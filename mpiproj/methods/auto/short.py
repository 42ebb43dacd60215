"""`auto`: one vectorised pass at any density."""

import numpy as np

from mpiproj.kernels import newton, rows
from mpiproj.kernels.limits import LARGEST
from mpiproj.methods.auto.search import search
from mpiproj.methods.problem import Problem, Support, Threshold
from mpiproj.parallel.team import Team
from mpiproj.vectors.blocks import Chunk

SHORT = 1 << 18
"""Up to this length one kernel does all the work. The whole vector's length decides, so the bits match on ranks."""


def auto(problem: Problem, team: Team) -> Threshold:
    """Find tau. Collective."""
    short = problem.is_exact and problem.block.size <= SHORT
    return (_short(problem, team) if short else None) or search(problem, team)


def _short(problem: Problem, team: Team) -> Threshold | None:
    """The paper's scheme as it stands. None means bad input, which the search will name."""
    support = _filter(problem, team)
    candidates = support.chunk.gather(team)
    terms = team.decide(lambda: _solve(candidates, problem))
    return Threshold(terms, support) if terms else None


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
    count = rows.find_terms(d, None, problem.magnitudes, problem.radius, np.empty(d.size), terms)
    return tuple(terms[:count].tolist())
