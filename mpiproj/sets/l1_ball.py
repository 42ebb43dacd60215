"""The l1 ball."""

import dataclasses
import math
from typing import Any

from numpy.typing import ArrayLike

from mpiproj.sets.base import ConvexSet
from mpiproj.sets.description import Description


@dataclasses.dataclass(frozen=True, eq=False)
class L1Ball(ConvexSet):
    """The l1 ball ``sum(w * abs(v - center)) <= radius``, perhaps cut by a box.

    The projection of d is ``sign(d) * max(abs(d) - tau * w, 0)``, with tau 0 inside the ball. d may be
    complex; its entries then keep their phases. With a centre or a box d must be real, and each entry moves
    towards the centre and is then clipped. A masked entry gives the centre.

    Parameters
    ----------
    radius : float or array_like, default 1
        Not negative. An array gives one radius to each vector along an `axis`.
    weights : float or array_like, optional
        Not negative; under `comm`, this rank's block. An entry whose weight is 0 stays as it is.
    center : float or array_like, optional
        By default 0. It must lie in the box.
    lower, upper : float or array_like, optional
        Bounds on v itself, which may be infinite. With either, the method must be "auto".

    Examples
    --------
    >>> from mpiproj import L1Ball, project
    >>> project([1.0, -0.5, 0.1], L1Ball())
    array([ 0.75, -0.25,  0.  ])
    >>> project([3 + 4j, 1j], L1Ball(2))
    array([1.2+1.6j, 0. +0.j ])
    >>> project([2.0, 0.0], L1Ball(0.5, center=[0.75, 0.5], lower=0, upper=1))
    array([1.  , 0.25])
    """

    radius: ArrayLike = 1.0
    _: dataclasses.KW_ONLY
    weights: ArrayLike | None = None
    center: ArrayLike | None = None
    lower: ArrayLike | None = None
    upper: ArrayLike | None = None

    def _describe(self) -> Description:
        per_entry: dict[str, Any] = {"weights": self.weights}
        if self.lower is not None or self.upper is not None:
            per_entry["lower"] = -math.inf if self.lower is None else self.lower
            per_entry["upper"] = math.inf if self.upper is None else self.upper
        if self.center is not None or "upper" in per_entry:
            per_entry["center"] = 0.0 if self.center is None else self.center
        return Description(
            "l1-ball",
            self.radius,
            per_entry,
            magnitudes=True,
            at_most=True,
            masked_as=0.0,
            takes_complex="center" not in per_entry,
        )
