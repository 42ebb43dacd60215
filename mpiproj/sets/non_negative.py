"""The non-negative orthant."""

import dataclasses
import math

from mpiproj.sets.base import ConvexSet
from mpiproj.sets.description import Description


@dataclasses.dataclass(frozen=True, eq=False)
class NonNegative(ConvexSet):
    """The vectors with ``v >= 0``, whatever their sum.

    The projection of d is ``max(d, 0)``, and tau is 0. An entry of d that is ``-inf`` or masked gives 0.

    Examples
    --------
    >>> from mpiproj import NonNegative, project
    >>> project([2.0, -1.0, 0.5], NonNegative())
    array([2. , 0. , 0.5])
    """

    def _describe(self) -> Description:
        # A simplex only clips the entries whose weight is 0, so this set needs no solver of its own.
        return Description(
            "non-negative",
            0.0,
            {"weights": 0.0},
            at_most=True,
            masked_as=-math.inf,
            takes_minus_infinity=True,
            has_sum=False,
        )
