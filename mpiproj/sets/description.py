"""What a set says about itself. All other code knows a set only by this."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

OWN = "own"
"""The radius that is each vector's own weighted sum."""


class Description(NamedTuple):
    """The set ``lower <= v <= upper, sum(w * v) == radius``, where by default w is 1 and the bounds are 0, inf.

    Parameters are as the user gave them; `sets.checks` checks them against d.
    """

    name: str
    """Its key in `sets.SETS`."""
    radius: Any
    """One value a vector."""
    per_entry: Mapping[str, Any]
    """One value an entry: "weights", "lower" with "upper", with magnitudes a "center", and a call's "metric"."""
    magnitudes: bool = False
    """Whether the constraints are on ``abs(v - center)``, and v keeps the signs or phases of d."""
    at_most: bool = False
    """Whether the sum may also be under the radius. tau is then 0."""
    masked_as: float = math.nan
    """What a masked entry counts as, unless the set has a centre or the call a policy for missing entries."""
    takes_minus_infinity: bool = False
    takes_complex: bool = False
    parity_base: float | None = None
    """Only for the parity polytope, which is not a box cut by one sum: it lies in the cube ``[base, base + 1]``."""
    own_radius: bool = False
    """Whether each vector's radius is its own weighted sum. `radius` is then 0, and means nothing."""
    has_sum: bool = True
    """Whether the user has asked for a sum. If not, all weights are 0."""
    nan_policy: str = "raise"
    """The call's, which all code that reads the entries needs beside the set."""

    @property
    def is_parity(self) -> bool:
        return self.parity_base is not None

    @property
    def bounded(self) -> bool:
        return "upper" in self.per_entry

    @property
    def centered(self) -> bool:
        """Whether it is a ball that has to be mirrored: one with a centre, which is 0 if it only has a box."""
        return self.magnitudes and "center" in self.per_entry

    @property
    def takes_any_radius(self) -> bool:
        """Whether the radius may be negative."""
        return self.bounded and not self.magnitudes

    @property
    def has_metric(self) -> bool:
        return "metric" in self.per_entry

    @property
    def has_given_radius(self) -> bool:
        return self.has_sum and not self.own_radius

    @property
    def holds_bounds_exactly(self) -> bool:
        """Whether even a float32 result must lie within its bounds, as with a metric or its own radius."""
        return self.own_radius or self.has_metric

    @property
    def is_bare(self) -> bool:
        """Whether the kernels take real entries as they are."""
        return self.nan_policy == "raise" and self.parity_base is None

    def is_plain(self, weighted: bool) -> bool:
        """Whether it is a simplex or a ball of a given radius, with no weights, bounds, centre or metric."""
        names = self.per_entry
        has_others = "upper" in names or "center" in names or "metric" in names
        return not (weighted or has_others or self.own_radius or self.parity_base is not None)

    def may_be_split(self, weighted: bool) -> bool:
        """Whether threads or ranks may share one of many vectors: its sums are exact, or its bits are not promised."""
        return self.is_plain(weighted) or self.own_radius or self.has_metric

    @property
    def switches(self) -> dict[str, bool]:
        """The options that are on and that the name does not imply. Magnitudes are always limited `at_most`."""
        return {"at_most": True} if self.at_most and self.has_sum and not self.magnitudes else {}

    @property
    def title(self) -> str:
        """The name, with all else that ranks must agree on."""
        parts = [self.name, *self.switches]
        if self.centered:
            parts.append("a centre or box")
        if self.own_radius:
            parts.append("its own radius")
        if self.has_metric:
            parts.append("a metric")
        if self.nan_policy != "raise":
            parts.append(f"nan_policy {self.nan_policy}")
        return " with ".join(parts)
