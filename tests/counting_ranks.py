"""On each rank: count what some calls cost the last rank, which prints that. Each rank's block is as long."""

import collections
import json
import sys

import numpy as np
from mpi4py import MPI
from spying import PICKLED, watched

import mpiproj

LENGTH = 20_000


def size_of(argument):
    if isinstance(argument, list):  # a buffer, and a count for each rank
        return sum(map(size_of, argument)) + 8 * len(argument)
    return getattr(argument, "nbytes", 0)


def count(call, collectives):
    """The lines of the package that a call runs, how often the commonest, its collectives, and their bytes."""
    lines = collections.Counter()

    def trace(frame, event, argument):
        if not frame.f_globals.get("__name__", "").startswith("mpiproj"):
            return None
        lines[frame.f_code.co_filename, frame.f_lineno] += event == "line"
        return trace

    for _ in range(3):  # kernels are loaded, and a projector gets warm
        call()
    collectives.clear()
    sys.settrace(trace)
    call()
    sys.settrace(None)
    names = [name for name, _ in collectives]
    buffers = [size for name, size in collectives if name not in PICKLED]
    return {
        "lines": lines.total(),
        "repeats": max(lines.values()),
        "collectives": names,
        "bytes": sum(buffers),
    }


def main():
    world = MPI.COMM_WORLD
    collectives = []
    comm = watched(world, lambda name, arguments: collectives.append((name, sum(map(size_of, arguments)))))
    random = np.random.default_rng(world.size - world.rank)
    d = random.standard_normal(LENGTH)
    weighted = mpiproj.Simplex(weights=random.uniform(0.5, 1.5, LENGTH))
    dense = mpiproj.Simplex(LENGTH * world.size / 10)
    if world.rank == 0:
        np.save("d.npy", random.standard_normal(LENGTH * world.size))
        np.save("rows.npy", random.standard_normal((2 * world.size, 300_000)).astype(np.float32))
    world.Barrier()

    warm = mpiproj.Projector(dense, comm=comm)
    warm_weighted = mpiproj.Projector(weighted, comm=comm)
    calls = {
        "threshold": lambda: mpiproj.threshold(d, comm=comm),
        "dense": lambda: mpiproj.project(d, dense, comm=comm),
        "sparse": lambda: mpiproj.project_sparse(d, comm=comm),
        "weighted": lambda: mpiproj.project(d, weighted, comm=comm),
        "rows": lambda: mpiproj.project(d.reshape(-1, 10), axis=1, comm=comm),
        "warm": lambda: warm(d),
        "warm, weighted": lambda: warm_weighted.threshold(d),
        "file": lambda: mpiproj.project_file("d.npy", "v.h5", comm=comm),
        "file of rows": lambda: mpiproj.project_file("rows.npy", "v.h5", axis=1, comm=comm),
    }
    counts = {name: count(call, collectives) for name, call in calls.items()}
    if world.rank == world.size - 1:
        print(json.dumps(counts))


main()
