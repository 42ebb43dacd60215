"""The sets. Each reduces its input to a `Problem`, rebuilds the result from tau, and tests membership."""

from mpiproj.sets.base import ConvexSet
from mpiproj.sets.capped import CappedSimplex
from mpiproj.sets.l1_ball import L1Ball
from mpiproj.sets.parity import ParityPolytope
from mpiproj.sets.simplex import Simplex

__all__ = ["CappedSimplex", "ConvexSet", "L1Ball", "ParityPolytope", "Simplex"]
