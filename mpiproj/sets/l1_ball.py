"""The l1 ball."""

import dataclasses

from numpy.typing import ArrayLike

from mpiproj.sets.base import ConvexSet
from mpiproj.sets.description import Description


@dataclasses.dataclass(frozen=True, eq=False)
class L1Ball(ConvexSet):
    """The l1 ball ``sum(w * abs(v)) <= radius``.

    The projection of d is ``sign(d) * max(abs(d) - tau * w, 0)``, with tau 0 inside the ball. d may be
    complex; its entries then keep their phases. A masked entry gives 0.

    Parameters
    ----------
    radius : float or array_like, default 1
        Not negative. An array gives one radius to each vector along an `axis`.
    weights : float or array_like, optional
        Not negative; under `comm`, this rank's block. An entry whose weight is 0 stays as it is.

    Examples
    --------
    >>> from mpiproj import L1Ball, project
    >>> project([1.0, -0.5, 0.1], L1Ball())
    array([ 0.75, -0.25,  0.  ])
    >>> project([3 + 4j, 1j], L1Ball(2))
    array([1.2+1.6j, 0. +0.j ])
    """

    radius: ArrayLike = 1.0
    _: dataclasses.KW_ONLY
    weights: ArrayLike | None = None

    def _describe(self) -> Description:
        return Description(
            "l1-ball",
            self.radius,
            {"weights": self.weights},
            magnitudes=True,
            at_most=True,
            masked_as=0.0,
            takes_complex=True,
        )
