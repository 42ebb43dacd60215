"""Derivatives of a projection, in d and in every parameter, of any order and in either mode.

Near a solved point each entry stays free, or stays at its bound or centre. The result is then a rational function of
the inputs. `with_derivatives` writes that function in increments, which are 0 in value and carry the inputs'
derivatives, and the framework differentiates it.
"""

from typing import Any

from mpiproj.frameworks.operands import Framework, Rows


def with_derivatives(
    framework: Framework, rows: Rows, v: Any, tau: Any, magnitudes: bool, at_most: bool
) -> Any:
    """v, with the same values. A row of NaN passes on no derivative."""
    xp, solved = framework.xp, tau == tau
    fixed = Rows(*[None if each is None else framework.constant(each) for each in rows])

    def increment(name: str, where: Any) -> Any:
        """An infinite input has no increment, so it is masked first."""
        masked = xp.where(where, getattr(rows, name), 0)
        return masked - framework.constant(masked)

    def total(terms: Any) -> Any:
        return xp.sum(terms, axis=-1, keepdims=True)

    tau, binds = xp.where(solved, tau, 0), solved & (tau != 0) if at_most else solved
    offset = xp.where(solved, v if fixed.center is None else v - fixed.center, 0)
    w = xp.ones_like(tau) if fixed.weights is None else xp.where(solved, fixed.weights, 0)
    signs = xp.sign(offset) if magnitudes else 1.0

    free = solved & (v > 0) if fixed.upper is None and not magnitudes else solved & (v == v)
    moved = 0.0
    if fixed.upper is not None:
        at_upper = solved & (v >= fixed.upper) & ((v > fixed.lower) | (fixed.d - tau * w > v))
        at_lower = solved & (v <= fixed.lower) & ~at_upper
        if magnitudes:  # a centre on the box's edge holds the entries that pull inward
            at_upper, at_lower = at_upper & (fixed.d >= v), at_lower & (fixed.d <= v)
        free, moved = (
            free & ~at_lower & ~at_upper,
            increment("lower", at_lower) + increment("upper", at_upper),
        )
    if magnitudes:
        at_center = free & binds & (offset == 0) & (w > 0)
        free = free & ~at_center
        moved = moved if fixed.center is None else moved + increment("center", at_center)
    moved = moved + increment("d", free)

    excess = -increment("radius", solved)
    if fixed.weights is not None:
        gained = increment("weights", solved)
        w, moved = w + gained, moved - xp.where(free, signs * tau * gained, 0)
        excess = excess + total(gained * signs * offset)
    excess = excess + total(
        w * signs * (moved if fixed.center is None else moved - increment("center", solved))
    )
    normal = xp.where(free & binds, w * signs, 0)
    slope = total(normal * normal)
    return v + (moved - normal * (excess / xp.where(slope > 0, slope, 1)))
