"""Projected gradient on ranks: the proportions of a mixture.  Usage: mpirun -n 4 python mpi_gradient.py PLOT"""

import sys

import numpy as np
from matplotlib.figure import Figure
from mpi4py import MPI

import mpiproj

ROWS = 200
COLUMNS = 1000
STEPS = 150
TRUTH = {3: 0.4, 250: 0.3, 600: 0.2, 999: 0.1}


def main(plot):
    comm = MPI.COMM_WORLD
    mine = np.array_split(np.arange(COLUMNS), comm.size)[comm.rank]  # this rank's columns, and its block of x
    A = np.array([np.random.default_rng(j).standard_normal(ROWS) for j in mine]).T / np.sqrt(ROWS)
    truth = np.array([TRUTH.get(j, 0.0) for j in mine])
    y = comm.allreduce(A @ truth)

    projector = mpiproj.Projector(mpiproj.Simplex(), comm=comm)
    x = np.full(mine.size, 1 / COLUMNS)
    errors = []
    for _ in range(STEPS):
        residual = comm.allreduce(A @ x) - y
        projector(x - 0.4 * (residual @ A), out=x)
        errors.append(comm.allreduce(np.abs(x - truth).sum()))

    if comm.rank == 0:
        print(f"after {STEPS} steps the l1 distance to the true proportions is {errors[-1]:.3e}")
        figure = Figure(figsize=(6, 3.2), layout="constrained")
        axes = figure.subplots(subplot_kw={"xlabel": "step", "ylabel": "l1 distance to the truth"})
        axes.semilogy(errors)
        axes.set_title(f"{COLUMNS} proportions from {ROWS} measurements")
        figure.savefig(plot, dpi=80)


if __name__ == "__main__":
    main(*sys.argv[1:])
