"""The parity polytope."""

import dataclasses

from mpiproj.arguments import switch
from mpiproj.sets.base import ConvexSet
from mpiproj.sets.description import Description


@dataclasses.dataclass(frozen=True, eq=False)
class ParityPolytope(ConvexSet):
    """The convex hull of the vectors of 0 and 1 with an even number of ones.

    Clipping d to the unit cube either lands in the polytope, and tau is 0, or lands too near a vertex with
    an odd number of ones. Then the distances from that vertex, signed inward, are projected onto the unit
    simplex, and tau is that projection's threshold. An entry of ``-inf`` pads a short row and gives 0.

    Parameters
    ----------
    centered : bool, default False
        Move the polytope by -1/2, so that its vertices are made of -1/2 and 1/2.

    Examples
    --------
    >>> from mpiproj import ParityPolytope, project
    >>> project([1.0, 0.5, 0.0], ParityPolytope())
    array([0.83333333, 0.66666667, 0.16666667])
    >>> project([2.0, 1.0, 1.0], ParityPolytope(centered=True))
    array([0.5, 0. , 0. ])
    """

    _: dataclasses.KW_ONLY
    centered: bool = False

    def _describe(self) -> Description:
        if switch(self.centered, "centered"):
            return Description("centered-parity", 1.0, {}, takes_minus_infinity=True, parity_base=-0.5)
        return Description("parity", 1.0, {}, takes_minus_infinity=True, parity_base=0.0)
