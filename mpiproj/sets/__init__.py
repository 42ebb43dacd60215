"""The sets. Each is one file that returns a `Description`, from which shared code does all else."""

from mpiproj.sets.base import ConvexSet, describe
from mpiproj.sets.description import Description

__all__ = ["ConvexSet", "Description", "describe"]
