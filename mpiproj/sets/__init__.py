"""The sets. Each is one file that returns a `Description`, from which shared code does all else."""

from mpiproj.sets.base import ConvexSet, describe
from mpiproj.sets.capped import CappedSimplex
from mpiproj.sets.description import Description
from mpiproj.sets.l1_ball import L1Ball
from mpiproj.sets.parity import ParityPolytope
from mpiproj.sets.simplex import Simplex

__all__ = ["CappedSimplex", "ConvexSet", "Description", "L1Ball", "ParityPolytope", "Simplex", "describe"]
