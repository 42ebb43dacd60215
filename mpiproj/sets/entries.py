"""The one place that names the first bad entry. Kernels only report that there is one."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from mpiproj.arrays.blocks import Block, Chunk
from mpiproj.arrays.segments import Batch
from mpiproj.errors import InputError
from mpiproj.kernels.limits import HEAVIEST, LIGHTEST, TINY
from mpiproj.parallel.team import Team
from mpiproj.sets.description import Description

_MEND = "; remove or replace that entry"
_LEAVE_OUT = "; if d is masked there, the nan_policy 'omit' leaves that entry out"
_KEEP_IN_RANGE = f"; its square must fit a float, so keep it within {LIGHTEST:.2g} to {HEAVIEST:.2g}"
_RESCALE = "; the squared weight over it, and d and its bounds times its root, must fit a float"


class Flaw(NamedTuple):
    """A way in which entries can be bad."""

    where: Any
    """True at each entry that is bad in this way."""
    words: str
    advice: str = ""


def weight_flaws(w: Any) -> list[Flaw]:
    """For one weight or an array of them."""
    is_extreme = (w > HEAVIEST) | ((w > 0) & (w < LIGHTEST))
    return [
        Flaw(np.isnan(w), "masked or NaN"),
        Flaw(abs(w) == np.inf, "infinite"),
        Flaw(w < 0, "negative"),
        Flaw(is_extreme, "out of range", _KEEP_IN_RANGE),
    ]


def metric_flaws(metric: Any) -> list[Flaw]:
    """For one value of a metric or an array of them."""
    advice = "; it must be positive and finite"
    return [
        Flaw(np.isnan(metric), "masked or NaN", advice),
        Flaw(abs(metric) == np.inf, "infinite", advice),
        Flaw(metric <= 0, "zero or negative", advice),
        Flaw(metric < TINY, "subnormal", "; multiply all of it by a large number"),
    ]


def _leaves_the_floats(chunk: Any) -> Any:
    """Where scaling by the metric's root overflows, or takes a weight out of its range; see `kernels.entry_lanes`."""
    root = np.sqrt(chunk.metric)
    w = (1.0 if chunk.w is None else chunk.w) * (1 / root)
    overflows = np.isfinite(chunk.d) & np.isinf(chunk.d * root)
    if chunk.upper is not None:
        overflows = overflows | (chunk.lower * root == np.inf) | (chunk.upper * root == -np.inf)
    if chunk.center is not None:
        overflows = overflows | np.isinf(chunk.center * root)
    return overflows | (w > HEAVIEST) | ((w > 0) & (w < LIGHTEST))


def _flaws(chunk: Chunk, onto: Description, has_masks: bool) -> list[Flaw]:
    """Of several flaws in one entry, the first in this list is the one to name."""
    d, w, lower, upper, center, metric = chunk
    flaws = []
    if center is not None:  # first, as a masked d has taken the centre's value
        flaws.append(Flaw(~np.isfinite(center), "the centre is masked, NaN or infinite"))

    nan_words = "d is masked or NaN" if has_masks and math.isnan(onto.masked_as) else "d is NaN"
    flaws.append(Flaw(np.isnan(d), nan_words, f"{_MEND}, or choose a nan_policy"))
    is_infinite = np.isinf(np.abs(d)) if d.dtype.kind == "c" else d == np.inf
    flaws.append(Flaw(is_infinite, "d is infinite", _MEND))
    if not onto.takes_minus_infinity:
        flaws.append(Flaw(d == -np.inf, "d is -inf", f", which {onto.name} does not take"))

    if w is not None:
        flaws += [flaw._replace(words=f"the weight is {flaw.words}") for flaw in weight_flaws(w)]
    if lower is not None and upper is not None:
        flaws += [
            Flaw(np.isnan(lower) | np.isnan(upper), "a bound is masked or NaN"),
            Flaw(lower > upper, "the set is empty: lower is over upper"),
            Flaw((lower == np.inf) | (upper == -np.inf), "the set is empty: no number meets the bounds"),
        ]
    if center is not None:
        flaws.append(Flaw((center < lower) | (center > upper), "the centre is outside the box"))
    if metric is not None:
        flaws += [flaw._replace(words=f"the metric is {flaw.words}") for flaw in metric_flaws(metric)]
        flaws.append(Flaw(_leaves_the_floats(chunk), "the metric is out of scale", _RESCALE))

    if onto.nan_policy != "raise":  # a missing entry is no flaw, and its parameters are not used
        is_present = ~np.isnan(d)
        return [flaw._replace(where=flaw.where & is_present) for flaw in flaws]
    return flaws


@np.errstate(all="ignore")
def refuse_bad_entries(
    chunk: Chunk, onto: Description, where: Callable[[int], str], *, has_masks: bool
) -> None:
    """Raise for the first bad entry, if any. `where` words a position in the chunk, counted in C order."""

    def first_index(flaw: Flaw) -> int:
        return int(np.broadcast_to(flaw.where, chunk.d.shape).argmax())

    found = [flaw for flaw in _flaws(chunk, onto, has_masks) if flaw.where.any()]
    if found:
        flaw = min(found, key=first_index)
        index = first_index(flaw)
        is_masked = has_masks and onto.nan_policy == "raise" and chunk.d.flat[index] == onto.masked_as
        advice = _LEAVE_OUT if is_masked else flaw.advice
        raise InputError(f"{flaw.words} at {where(index)}{advice}") from None


def refuse_bad_block(block: Block, onto: Description, team: Team) -> None:
    """Raise for the first bad entry of the whole vector, if any. Collective.

    A method stops at whichever bad entry it meets, and another rank, thread or pass might have met an earlier
    one. So each rank reads its block again, as far as its own first; the lowest rank's error prevails.
    """
    offset = block.locate(team).start
    errors: dict[int, InputError] = {}  # by the start of their chunk

    def work(start: int, stop: int, thread: int) -> None:
        earliest = min(list(errors), default=block.length)  # a copy, as other threads add to it
        if start >= earliest:
            return
        try:
            refuse_bad_entries(
                block.read(start, stop),
                onto,
                where=lambda index: f"index {offset + start + index}",
                has_masks=block.columns.d.masks,
            )
        except InputError as error:
            errors[start] = error

    block.buffered().sweep(team, work)
    if errors:
        raise errors[min(errors)]
    team.check()


def nan_radius(vector: str) -> InputError:
    radius = f"the radius of {vector}" if vector else "radius"
    return InputError(
        f"{radius} must be finite, not nan, since the nan_policy does not leave that vector out"
    )


def _is_left_out(present: Any, length: Any, onto: Description) -> Any:
    """Whether a vector with so many entries that are not missing gives NaN, whatever its radius."""
    return (present == 0) | ((present < length) & (onto.nan_policy == "propagate"))


def without_nan_radii(batch: Batch, onto: Description) -> Batch:
    """A vector that is left out may have a radius of NaN, as its own sum is. It gets 0; any other raises."""
    segments = batch.segments
    if onto.nan_policy == "raise" or not np.isnan(segments.radii).any():
        return batch
    present = segments.reduce(np.add, (~np.isnan(segments.entries.d)).astype(np.int64), initial=0)
    is_needed = np.isnan(segments.radii) & ~_is_left_out(present, np.diff(segments.edges), onto)
    if is_needed.any():
        raise nan_radius(batch.name(int(is_needed.argmax())))
    return batch._replace(segments=segments._replace(radii=np.nan_to_num(segments.radii)))


def radius_of_block(block: Block, radius: float, onto: Description, team: Team) -> float:
    """`without_nan_radii` for a vector that is spread over the ranks. Collective."""
    if not math.isnan(radius):
        return radius

    def count_present(start: int, stop: int, thread: int) -> int:
        return int(np.count_nonzero(~np.isnan(block.read(start, stop).d)))

    size = block.locate(team).size
    [present] = team.totals(sum(block.buffered().sweep(team, count_present)))
    if not _is_left_out(present, size, onto):
        raise nan_radius("")
    return 0.0
