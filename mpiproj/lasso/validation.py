"""Scoring the Lasso on rows that it was not fitted to."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mpiproj.errors import InputError, warn
from mpiproj.lasso.fitted import predict_rows
from mpiproj.lasso.matrix import Columns
from mpiproj.lasso.objective import Point
from mpiproj.lasso.paths import WarmPath
from mpiproj.lasso.samples import Samples
from mpiproj.lasso.solving import Settings, warn_of_stopping_short
from mpiproj.parallel.team import Team

_MOST_KEPT = 1 << 23
"""Entries of folds that a rank keeps, beyond as many as it has. Further folds are copied out anew for each radius."""

Split = tuple[NDArray, NDArray]
"""The numbers of the rows to fit, and of those to test on."""


class Score(NamedTuple):
    """Of predictions. `accuracy` is None unless the labels take two values."""

    error: float
    accuracy: float | None


def classes_of(labels: NDArray) -> NDArray | None:
    """The two values that the labels take, or None."""
    low = labels.min()
    high = labels.max()
    classes = np.array([low, high])
    if low < high and np.isin(labels, classes).all():
        return classes
    return None


@np.errstate(all="ignore")
def score(
    predictions: NDArray, labels: NDArray, classes: NDArray | None, weights: NDArray | None = None
) -> Score:
    """The mean squared error, and how often the nearer of two classes is the label."""
    error = float(np.average(np.square(predictions - labels), weights=weights))
    if classes is None:
        return Score(error, accuracy=None)
    low, high = classes
    nearer = np.where(predictions > classes.mean(), high, low)
    return Score(error, accuracy=float(np.average(nearer == labels, weights=weights)))


def mean_score(scores: Sequence[Score]) -> Score:
    error = float(np.mean([each.error for each in scores]))
    accuracies = [each.accuracy for each in scores if each.accuracy is not None]
    return Score(error, float(np.mean(accuracies)) if accuracies else None)


def deal_folds(height: int, count: int, queries: NDArray | None) -> list[Split]:
    """Deal the rows to the folds in turn, as files are often sorted by label. Rows with the same query go together."""
    if count > height:
        raise InputError(f"{count} folds need as many rows, and there are {height}")
    turns = np.arange(height)
    if queries is not None:
        own_keys = np.where(queries < 0, -1 - turns, queries)  # a row without a query is a group by itself
        _, first_rows, groups = np.unique(own_keys, return_index=True, return_inverse=True)
        if first_rows.size >= count:
            turns = np.argsort(np.argsort(first_rows))[groups]
        else:
            warn(
                f"there are fewer qid groups than folds, {first_rows.size} and {count}, so single rows are dealt to "
                "the folds; the validation error may then be too low"
            )
    folds = turns % count
    return [(np.flatnonzero(folds != fold), np.flatnonzero(folds == fold)) for fold in range(count)]


class Folds:
    """Cross-validation, one radius at a time. Its constructor and methods are collective."""

    def __init__(
        self,
        samples: Samples,
        splits: Sequence[Split],
        settings: Settings,
        team: Team,
        warning: type[Warning] | None = None,
    ) -> None:
        if not splits:
            raise InputError("the cross-validation has no folds")
        if samples.weights is not None:
            has_weight = samples.weights > 0
            splits = [(train[has_weight[train]], test[has_weight[test]]) for train, test in splits]
        for number, split in enumerate(splits):
            for rows, purpose in zip(split, ("fit", "test on"), strict=True):
                if not rows.size:
                    raise InputError(
                        f"fold {number} has no rows with any weight to {purpose}; shuffle the rows, or use fewer folds"
                    )
        self._samples = samples
        self._splits = splits
        self._settings = settings
        self._team = team
        self._warning = warning
        self._classes = classes_of(samples.y)
        self._starts: list[dict[float, Point]] = [{} for _ in splits]
        self._kept: dict[int, tuple[WarmPath, Samples]] = {}
        self._room = _MOST_KEPT + self._count_entries(samples.columns)
        self._has_warned = False
        self.scores: dict[float, list[Score]] = {}
        """By radius, those of each fold."""

    def _count_entries(self, columns: Columns) -> int:
        """With the labels, on the rank that has the most."""
        entries = columns.count_entries(np.arange(columns.features.size))
        return self._team.combine(entries + columns.height, max)

    def _open(self, fold: int) -> tuple[WarmPath, Samples]:
        """A fold's path, and its rows to test on."""
        if fold in self._kept:
            return self._kept[fold]
        train, test = self._splits[fold]
        path = WarmPath(self._samples.take(train), self._settings, self._team, self._starts[fold])
        held_out = self._samples.take(test)
        entries = self._count_entries(path.problem.columns) + self._count_entries(held_out.columns)
        if entries <= self._room:
            self._room -= entries
            self._kept[fold] = path, held_out
        return path, held_out

    def _score_fold(self, fold: int, radii: Sequence[float]) -> list[Score]:
        path, held_out = self._open(fold)
        scores = []
        for radius in radii:
            fit = path.fit(radius)
            if fit.evaluation.gap > self._settings.tol and not self._has_warned:
                self._has_warned = True
                warn_of_stopping_short(
                    path.problem, radius, fit.evaluation, fit.steps, self._settings, self._warning
                )
            predictions = predict_rows(held_out.columns, fit.point, fit.intercept, self._team)
            scores.append(score(predictions, held_out.y, self._classes, held_out.weights))
        return scores

    def score_all(self, radii: Sequence[float]) -> None:
        """Add these ascending radii to the `scores`."""
        by_fold = [self._score_fold(fold, radii) for fold in range(len(self._splits))]
        for radius, *scores in zip(radii, *by_fold, strict=True):
            self.scores[radius] = scores

    def error_at(self, radius: float) -> float:
        """The mean over the folds."""
        if radius not in self.scores:
            self.score_all([radius])
        return mean_score(self.scores[radius]).error
