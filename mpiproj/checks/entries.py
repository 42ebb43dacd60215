"""Names the first bad entry, once a kernel has seen that there is one."""

from collections.abc import Callable

import numpy as np

from mpiproj.checks.arguments import Rules, weight_flaws
from mpiproj.errors import InputError
from mpiproj.vectors.blocks import Chunk


def first_flaw(chunk: Chunk, rules: Rules, masks: bool, where: Callable[[int], str]) -> InputError | None:
    """The error for the first bad entry, if any. `where` words a position in the chunk, counted in C order."""
    d, w, lower, upper = chunk
    nan = "masked or NaN" if masks and np.isnan(rules.masked) else "NaN"
    mend = "; remove or replace that entry"
    with np.errstate(all="ignore"):
        tests = [
            (np.isnan(d), f"d is {nan}", mend),
            (np.isinf(np.abs(d)) if d.dtype.kind == "c" else d == np.inf, "d is infinite", mend),
            (
                False if rules.minus_infinity else d == -np.inf,
                "d is -inf",
                f", which {rules.name} does not take",
            ),
        ]
        if w is not None:
            tests += [(bad, f"the weight is {what}", advice) for bad, what, advice in weight_flaws(w)]
        if lower is not None and upper is not None:
            tests += [
                (np.isnan(lower) | np.isnan(upper), "a bound is masked or NaN", ""),
                (lower > upper, "the set is empty: lower is over upper", ""),
                ((lower == np.inf) | (upper == -np.inf), "the set is empty: no number meets the bounds", ""),
            ]
    found = [
        (int(np.broadcast_to(bad, d.shape).argmax()), k) for k, (bad, _, _) in enumerate(tests) if np.any(bad)
    ]
    if not found or not d.size:
        return None
    index, k = min(found)
    return InputError(f"{tests[k][1]} at {where(index)}{tests[k][2]}")
