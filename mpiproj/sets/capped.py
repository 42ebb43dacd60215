"""The capped simplex."""

import dataclasses

from numpy.typing import ArrayLike

from mpiproj.arguments import switch
from mpiproj.sets.base import ConvexSet
from mpiproj.sets.description import Description


@dataclasses.dataclass(frozen=True, eq=False)
class CappedSimplex(ConvexSet):
    """The capped simplex ``lower <= v <= upper, sum(w * v) == radius``.

    The projection of d is ``clip(d - tau * w, lower, upper)``. d must be finite, and the method "auto". With the
    `metric` of `project`, this is the continuous quadratic knapsack.

    Parameters
    ----------
    radius : float, array_like or "own", default 1
        May be negative. An array gives one radius to each vector along an `axis`. With "own" each vector
        keeps its ``sum(w * d)``, and one that is within its bounds comes back unchanged.
    upper : float or array_like
        May be ``inf``. Under `comm`, an array is this rank's block, as for `lower` and `weights`.
    lower : float or array_like, default 0
        May be negative or ``-inf``.
    weights : float or array_like, optional
        Not negative. An entry whose weight is 0 is only clipped.
    at_most : bool, default False
        Let the sum be under the radius too. Where it is, tau is 0.

    Examples
    --------
    >>> from mpiproj import CappedSimplex, project
    >>> project([5.0, 0.75, 0.5, -1.0], CappedSimplex(upper=0.5))
    array([0.5  , 0.375, 0.125, 0.   ])
    >>> project([1.25, 0.5, 0.0], CappedSimplex("own", upper=1))
    array([1.   , 0.625, 0.125])
    """

    radius: ArrayLike = 1.0
    _: dataclasses.KW_ONLY
    upper: ArrayLike
    lower: ArrayLike = 0.0
    weights: ArrayLike | None = None
    at_most: bool = False

    def _describe(self) -> Description:
        per_entry = {"weights": self.weights, "lower": self.lower, "upper": self.upper}
        return Description("capped-simplex", self.radius, per_entry, at_most=switch(self.at_most, "at_most"))
