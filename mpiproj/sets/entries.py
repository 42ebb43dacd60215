"""The one place that names the first bad entry. Kernels only report that there is one."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from mpiproj.arrays.blocks import Block, Chunk
from mpiproj.errors import InputError
from mpiproj.kernels.limits import HEAVIEST, LIGHTEST
from mpiproj.parallel.team import Team

if TYPE_CHECKING:
    from mpiproj.sets.description import Description


def weight_flaws(w: Any) -> list[tuple[Any, str, str]]:
    """Each way in which weights can be bad: where, what they are, and advice."""
    extreme = (w > HEAVIEST) | ((w > 0) & (w < LIGHTEST))
    return [
        (w != w, "masked or NaN", ""),
        (abs(w) == np.inf, "infinite", ""),
        (w < 0, "negative", ""),
        (
            extreme,
            "out of range",
            f"; its square must fit a float, so keep it within {LIGHTEST:.2g} to {HEAVIEST:.2g}",
        ),
    ]


def _flaws(chunk: Chunk, center: Any, onto: "Description", has_masks: bool) -> list[tuple[Any, str, str]]:
    """Each way in which entries can be bad: where, what is wrong, and advice."""
    d, w, lower, upper = chunk
    nan = "masked or NaN" if has_masks and np.isnan(onto.masked_as) else "NaN"
    mend = "; remove or replace that entry"
    flaws = [
        (np.isnan(d), f"d is {nan}", f"{mend}, or choose a nan_policy"),
        (np.isinf(np.abs(d)) if d.dtype.kind == "c" else d == np.inf, "d is infinite", mend),
    ]
    if not onto.takes_minus_infinity:
        flaws.append((d == -np.inf, "d is -inf", f", which {onto.name} does not take"))
    if w is not None:
        flaws += [(bad, f"the weight is {what}", advice) for bad, what, advice in weight_flaws(w)]
    if lower is not None and upper is not None:
        flaws += [
            (np.isnan(lower) | np.isnan(upper), "a bound is masked or NaN", ""),
            (lower > upper, "the set is empty: lower is over upper", ""),
            ((lower == np.inf) | (upper == -np.inf), "the set is empty: no number meets the bounds", ""),
        ]
    if center is not None:
        flaws += [
            (~np.isfinite(center), "the centre is masked, NaN or infinite", ""),
            ((center < lower) | (center > upper), "the centre is outside the box", ""),
        ]
        flaws.insert(0, flaws.pop(-2))  # a masked d has taken the centre's value
    if onto.nan_policy != "raise":
        present = ~np.isnan(d)
        return [(bad & present, what, advice) for bad, what, advice in flaws]
    return flaws


@np.errstate(all="ignore")
def refuse_bad_entries(
    chunk: Chunk, center: Any, onto: "Description", has_masks: bool, where: Callable[[int], str]
) -> None:
    """Raise for the first bad entry, if any. `where` words a position in the chunk, counted in C order."""
    flaws, shape = _flaws(chunk, center, onto, has_masks), chunk.d.shape
    found = [
        (int(np.broadcast_to(bad, shape).argmax()), k) for k, (bad, _, _) in enumerate(flaws) if bad.any()
    ]
    if found:
        index, k = min(found)
        raise InputError(f"{flaws[k][1]} at {where(index)}{flaws[k][2]}") from None


def refuse_bad_block(block: Block, onto: "Description", team: Team) -> None:
    """Raise for the first bad entry of the whole vector, if any. Collective.

    A method stops at whichever bad entry it meets, and another rank, thread or pass might have met an earlier
    one. So each rank reads its block again, as far as its own first; the lowest rank's error prevails.
    """
    has_masks, errors = block.columns[0] is not None and block.columns[0].masks, dict[int, InputError]()

    def work(start: int, stop: int, thread: int) -> None:
        if start < min(list(errors), default=block.length):
            try:
                first, chunk = block.offset + start, block.read(start, stop)
                refuse_bad_entries(
                    chunk,
                    block.center_at(start, stop - start),
                    onto,
                    has_masks,
                    lambda k: f"index {first + k}",
                )
            except InputError as error:
                errors[start] = error

    block.buffered().sweep(team, work)
    if errors:
        raise errors[min(errors)]
    team.check()
