"""Filling the cache of compiled code before a large job, whose ranks would otherwise all compile."""

import itertools
import os
import tempfile

import numpy as np

from mpiproj.files.generate import draw
from mpiproj.files.project import project_file
from mpiproj.parallel.team import Team
from mpiproj.projection import project
from mpiproj.sets.base import describe
from mpiproj.sets.call import block_of
from mpiproj.sets.capped import CappedSimplex
from mpiproj.sets.parity import ParityPolytope
from mpiproj.sets.simplex import Simplex
from mpiproj.solve.problem import Bracket, Problem
from mpiproj.solve.search import search
from mpiproj.solve.sieve import CAPACITY


def precompile(team: Team) -> None:
    """Run, in this process, what `auto` needs for one long vector of either type, from a file or from memory."""
    size = CAPACITY + CAPACITY // 4
    kinds = [Simplex(), Simplex(weights=2.0), CappedSimplex(upper=1.0), CappedSimplex(upper=1.0, weights=2.0)]
    jobs = list(itertools.product((np.float64, np.float32), [*kinds, ParityPolytope()]))
    with tempfile.TemporaryDirectory() as folder:
        source, target = os.path.join(folder, "d.npy"), os.path.join(folder, "v.h5")
        for done, (dtype, onto) in enumerate(jobs):
            team.watch.advance("compiling", done, len(jobs))
            team.watch.poll()
            d = draw("uniform", size, dtype=dtype)
            if onto not in kinds:
                d = d[1:] + 1  # an odd number of ones, so that clipping is not enough
                project(d[1:], onto)  # an even number, which is only clipped
            np.save(source, d)
            project_file(source, target, onto)
            project(d, onto)
            if onto in kinds:  # brackets that overfill the buffers reach the steps that only some data needs
                block, radius = block_of(d, describe(onto), Team(), "precompile")
                for stop in (2.0, np.inf):
                    search(Problem(block, radius), Team(), [Bracket(-2.0, stop)])
