"""The search for the radius with the least error on held-out rows.

It first *walks* up from 0, in steps over which the objective can fall only by a fixed share. So it neither jumps over
the radii that matter nor crawls where nothing changes, however the columns are scaled. It then *fills in* radii: some
where the error may be least, and the others where the fits are furthest apart.
"""

import dataclasses
import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from mpiproj.errors import InputError, warn
from mpiproj.lasso.objective import Evaluation, LassoProblem
from mpiproj.lasso.paths import PathFit, WarmPath
from mpiproj.lasso.samples import Samples
from mpiproj.lasso.solving import Settings
from mpiproj.parallel.team import Team

_FALL = 0.75
"""The share by which the objective can fall in a step of the walk."""

_EXPLAINED = 1e-7
"""Nothing is left to fit if no column of norm 1 has more than this share of the residual's norm in common with it."""

_CLEARLY_WORSE = 1.1
_MEMORISED = 8
_MANY_FEATURES = 1000
_STANDS_OUT = 0.1
"""For `_RadiusSearch._has_overfitted`."""

_MOST_STEPS = 200
"""Of the walk. Only fits that stop short of their tolerance need more than a few dozen."""

_AIMED = 12
_NEGLIGIBLE = 1e-5
"""Up to so many radii are filled in where the error may be least, while it may fall by more than this share."""

HeldOutError = Callable[[PathFit], float]
"""From the fit of all rows at a radius to the mean squared error on held-out rows at that radius. Collective."""


class _Trial(NamedTuple):
    """A radius that has been tried. The objective and its slope are divided by the total weight of the rows."""

    radius: float
    error: float
    objective: float
    slope: float
    """How fast the objective falls as the radius grows: twice the multiplier."""


def _most_in_common(problem: LassoProblem, evaluation: Evaluation) -> float:
    """The largest part of the residual's norm that one column could take off. Collective."""
    norms = np.where(problem.norms > 0, problem.norms, np.inf)
    in_common = problem.descent_rates(evaluation.correlations) / norms
    [most] = problem.team.maxima(float(in_common.max(initial=0)))
    return most


def _squared_distance(low: _Trial, high: _Trial) -> float:
    """A bound on the mean squared difference of two fits' predictions, which follows from the optimality of both."""
    by_slopes = (low.slope - high.slope) * (high.radius - low.radius) / 2
    return max(min(by_slopes, low.objective - high.objective), 0.0)


def _distance_and_width(low: _Trial, high: _Trial) -> tuple[float, float]:
    return _squared_distance(low, high), high.radius - low.radius


def _least_error_between(low: _Trial, high: _Trial) -> float:
    """If the predictions moved along a line, the error would be a parabola that sags by their squared distance."""
    # As a fit learns its own rows by heart, it moves less on them than on others. And its line has bends, so allow
    # for twice the sag.
    on_held_out = max(low.error / low.objective, 1.0) if low.objective else 1.0
    sag = 2 * on_held_out * _squared_distance(low, high)
    rise = abs(high.error - low.error)
    least_end = min(low.error, high.error)
    return least_end - (sag - rise) ** 2 / (4 * sag) if sag > rise else least_end


def _middle(low: _Trial, high: _Trial) -> float:
    """Geometric, as the two may be decades apart."""
    return math.sqrt(low.radius) * math.sqrt(high.radius) if low.radius else high.radius / 4


class _RadiusSearch:
    """The radii that have been tried. Its methods are collective."""

    def __init__(
        self, samples: Samples, settings: Settings, team: Team, held_out_error: HeldOutError
    ) -> None:
        self.path = WarmPath(
            samples, dataclasses.replace(settings, solver="spg", max_steps=_steps_of(settings)), team, {}
        )
        self.held_out_error = held_out_error
        # Not that of the path's problem, which may be compressed.
        self.total_weight = samples.y.size if samples.weights is None else float(samples.weights.sum())
        self.trials: list[_Trial] = []

    def add(self, fit: PathFit) -> None:
        error = self.held_out_error(fit)
        if not math.isfinite(error):
            raise InputError("the squared errors on the held-out rows overflow")
        objective = fit.evaluation.objective / self.total_weight
        slope = 2 * fit.evaluation.steepest_rate / self.total_weight
        # All ranks must take the same branches.
        self.trials.append(self.path.problem.team.broadcast(_Trial(fit.radius, error, objective, slope)))
        self.trials.sort()

    def best(self) -> _Trial:
        return min(self.trials, key=lambda trial: trial.error)

    def _is_explained(self, evaluation: Evaluation) -> bool:
        """Whether no larger radius could lower the objective."""
        problem = self.path.problem
        if problem.is_exact(evaluation, self.path.settings.tol):
            return True
        negligible = _EXPLAINED * math.sqrt(evaluation.objective) + evaluation.noise
        return _most_in_common(problem, evaluation) <= negligible

    def _has_overfitted(self, fit: PathFit) -> bool:
        """Whether the last fit is past all hope. A rise of the error is not enough: a small column may still come."""
        last = self.trials[-1]
        least_error = self.best().error
        if last.error <= _CLEARLY_WORSE * least_error:
            return False
        if _MEMORISED * last.objective < least_error:  # it has learnt its rows by heart
            return True
        # With many rows it would take long to get that far. But there, a useful column stands out from the noise.
        problem = self.path.problem
        if problem.team.combine(fit.point.values.size) < _MANY_FEATURES:
            return False
        residual_norm = math.sqrt(fit.evaluation.objective)
        return _most_in_common(problem, fit.evaluation) < _STANDS_OUT * residual_norm

    def walk(self, largest: float) -> None:
        problem = self.path.problem
        radius = 0.0
        for _ in range(_MOST_STEPS):
            fit = self.path.fit(radius)
            # Where the ball does not bind, the same fit is had at its own norm.
            norm = problem.l1_norm(fit.point)
            if not self.trials or norm > self.trials[-1].radius:
                self.add(fit if math.isclose(norm, radius) else fit._replace(radius=norm))
            if radius >= largest or self._is_explained(fit.evaluation) or self._has_overfitted(fit):
                return
            # The objective is convex in the radius, so it lies over its tangent.
            step = _FALL * fit.evaluation.objective / (2 * fit.evaluation.steepest_rate)
            radius = min(radius + step, largest)

    def _neighbours(self) -> list[tuple[_Trial, _Trial]]:
        """Those with room for a radius between them."""
        pairs = itertools.pairwise(self.trials)
        return [(low, high) for low, high in pairs if low.radius < _middle(low, high) < high.radius]

    def aim(self) -> None:
        """Fill in radii where the error may be least."""
        for _ in range(_AIMED):
            worth_trying = self.best().error * (1 - _NEGLIGIBLE)
            promising = [pair for pair in self._neighbours() if _least_error_between(*pair) < worth_trying]
            if not promising:
                return
            low, high = min(promising, key=lambda pair: _least_error_between(*pair))
            self.add(self.path.fit(_middle(low, high)))

    def fill_up(self, count: int) -> None:
        """Fill in radii where the fits are furthest apart, until there are so many."""
        while len(self.trials) < count and (neighbours := self._neighbours()):
            low, high = max(neighbours, key=lambda pair: _distance_and_width(*pair))
            self.add(self.path.fit(_middle(low, high)))


def _steps_of(settings: Settings) -> int | None:
    """The limit on steps for spg, which makes the search's own fits whatever the solver is."""
    return settings.max_steps if settings.solver == "spg" else None


def find_radii(
    samples: Samples,
    count: int,
    largest: float | None,
    settings: Settings,
    team: Team,
    held_out_error: HeldOutError,
) -> list[float]:
    """So many ascending radii around the best, none over `largest`. Each has had its held-out error taken. Collective.

    If the best is the first or the last of all that were tried, it is so among these too.
    """
    search = _RadiusSearch(samples, settings, team, held_out_error)
    search.walk(math.inf if largest is None else largest)
    if len(search.trials) == 1 and largest != 0:  # no column has anything to give, so all radii are alike
        search.add(search.path.fit(largest or 1.0))
    search.aim()
    search.fill_up(count)

    radii = [trial.radius for trial in search.trials]
    best = radii.index(search.best().radius)
    radii += radii[-1:] * (count - len(radii))
    first = min(max(best - count // 2, 0), len(radii) - count)
    return radii[first : first + count]


def choose_radius(radii: Sequence[float], errors: Sequence[float]) -> int:
    """The position of the least error among ascending radii, with a warning if that is at either end."""
    best = int(np.argmin(errors))
    chosen = radii[best]
    if radii[0] == radii[-1]:
        return best
    if chosen == radii[0]:
        advice = "a smaller one may be better" if chosen else "no feature has helped on the held-out rows"
        warn(f"the chosen radius, {chosen:g}, is the smallest of the path; {advice}")
    elif chosen == radii[-1]:
        warn(
            f"the chosen radius, {chosen:g}, is the largest of the path; a larger one may be better, or the data may "
            "need no limit on its coefficients"
        )
    return best
