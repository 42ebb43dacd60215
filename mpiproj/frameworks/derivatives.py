"""Derivatives of a projection, in d and in every parameter, of any order and in either mode.

Near a solved point each entry stays free, or stays at its bound or centre. The result is then a rational function of
the inputs. `with_derivatives` writes that function in *increments*, which are 0 in value and carry the inputs'
derivatives, and the framework differentiates it.
"""

from mpiproj.frameworks.operands import Array, Framework, Operands, map_operands, not_nan, row_sums


def _at_bounds(
    constants: Operands, v: Array, tau: Array, w: Array, solved: Array, magnitudes: bool
) -> tuple[Array, Array]:
    """Which entries the lower bound holds, and which the upper."""
    d = constants.d
    # Where the two bounds are equal, the one that the entry presses against holds it.
    at_upper = solved & (v >= constants.upper) & ((v > constants.lower) | (d - tau * w > v))
    at_lower = solved & (v <= constants.lower) & ~at_upper
    if magnitudes:  # a centre on the box's edge holds the entries that pull inward
        at_upper = at_upper & (d >= v)
        at_lower = at_lower & (d <= v)
    return at_lower, at_upper


def with_derivatives(
    framework: Framework, operands: Operands, v: Array, tau: Array, magnitudes: bool, at_most: bool
) -> Array:
    """The solved v, with the same values, as a function of the operands. A row of NaN passes on no derivative."""
    xp = framework.xp
    solved = not_nan(tau)
    constants = map_operands(framework.stop_gradient, operands)

    def increment(operand: Array, where: Array) -> Array:
        # An infinite input would give NaN, not 0, so it is masked first.
        masked = xp.where(where, operand, 0)
        return masked - framework.stop_gradient(masked)

    # The solved point, with zeros in the rows of NaN. The sum *binds* unless it is a limit that v stays under.
    binds = solved & (tau != 0) if at_most else solved
    tau = xp.where(solved, tau, 0)
    offset = v if constants.center is None else v - constants.center
    offset = xp.where(solved, offset, 0)
    w = xp.ones_like(tau) if constants.weights is None else xp.where(solved, constants.weights, 0)
    signs = xp.sign(offset) if magnitudes else 1.0

    # First, the change in v if tau stood still. An entry that is held follows what holds it, and a free one is
    # ``d - tau * w * signs``.
    is_simplex = constants.upper is None and not magnitudes
    free = solved & (v > 0 if is_simplex else not_nan(v))
    change = 0.0
    if constants.upper is not None:
        at_lower, at_upper = _at_bounds(constants, v, tau, w, solved, magnitudes)
        free = free & ~at_lower & ~at_upper
        change = increment(operands.lower, at_lower) + increment(operands.upper, at_upper)
    if magnitudes:
        at_center = free & binds & (offset == 0) & (w > 0)
        free = free & ~at_center
        if constants.center is not None:
            change = change + increment(operands.center, at_center)
    change = change + increment(operands.d, free)

    # Then, by how much ``sum(w * signs * offset)`` would exceed the radius. The weights move both v and the sum.
    excess = -increment(operands.radius, solved)
    if constants.weights is not None:
        w_change = increment(operands.weights, solved)
        w = w + w_change
        change = change - xp.where(free, signs * tau * w_change, 0)
        excess = excess + row_sums(xp, w_change * signs * offset)
    signed_w = w * signs
    offset_change = change if constants.center is None else change - increment(operands.center, solved)
    excess = excess + row_sums(xp, signed_w * offset_change)

    # Last, tau moves to take that excess off the free entries. The sum is linear in tau, so this is exact.
    normal = xp.where(free & binds, w * signs, 0)
    slope = row_sums(xp, normal * normal)
    tau_change = excess / xp.where(slope > 0, slope, 1)
    return v + (change - normal * tau_change)
