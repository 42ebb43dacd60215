"""The simplex."""

import dataclasses
import math

from numpy.typing import ArrayLike

from mpiproj.arguments import switch
from mpiproj.sets.base import ConvexSet
from mpiproj.sets.description import Description


@dataclasses.dataclass(frozen=True, eq=False)
class Simplex(ConvexSet):
    """The simplex ``v >= 0, sum(w * v) == radius``.

    The projection of d is ``max(d - tau * w, 0)``. An entry of d that is ``-inf`` or masked is not allowed a
    share, and gives 0.

    Parameters
    ----------
    radius : float, array_like or "own", default 1
        Not negative. An array gives one radius to each vector along an `axis`. With "own" each vector
        keeps its ``sum(w * d)``, and one that is within its bounds comes back unchanged.
    weights : float or array_like, optional
        Not negative; under `comm`, this rank's block. A zero weight leaves its entry out of the sum.
    at_most : bool, default False
        Let the sum be under the radius too. Where it is, tau is 0.

    Examples
    --------
    >>> from mpiproj import Simplex, project
    >>> project([1.0, 0.5, -1.0], Simplex())
    array([0.75, 0.25, 0.  ])
    >>> project([1.0, 1.0], Simplex(weights=[1, 2]))
    array([0.6, 0.2])
    >>> project([0.25, 0.5, -1.0], Simplex(at_most=True))
    array([0.25, 0.5 , 0.  ])
    """

    radius: ArrayLike = 1.0
    _: dataclasses.KW_ONLY
    weights: ArrayLike | None = None
    at_most: bool = False

    def _describe(self) -> Description:
        return Description(
            "simplex",
            self.radius,
            {"weights": self.weights},
            at_most=switch(self.at_most, "at_most"),
            masked_as=-math.inf,
            takes_minus_infinity=True,
        )
