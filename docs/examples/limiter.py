"""A tracer goes once round the globe, on ranks.  Usage: mpirun -n 3 python limiter.py PLOT"""

import sys

import numpy as np
from matplotlib.figure import Figure
from mpi4py import MPI

import mpiproj

LATITUDES = 90
LONGITUDES = 180
COURANT = 0.5  # cells a step
STEPS = round(LONGITUDES / COURANT)


def slotted_disc(latitude, longitude):
    in_disc = np.hypot(latitude - 25, longitude - 180) < 40
    in_slot = (np.abs(longitude - 180) < 8) & (latitude < 40)
    return (in_disc & ~in_slot).astype(float)


def advect(tracer):
    """One step eastward by Lax and Wendroff's scheme, which keeps the mass but overshoots at every edge."""
    flux = COURANT * (tracer + (1 - COURANT) / 2 * (np.roll(tracer, -1, axis=1) - tracer))
    return tracer - flux + np.roll(flux, 1, axis=1)


def main(plot):
    comm = MPI.COMM_WORLD
    bands = np.array_split((np.arange(LATITUDES) + 0.5) * 180 / LATITUDES - 90, comm.size)[comm.rank]
    latitude, longitude = np.meshgrid(bands, np.arange(LONGITUDES) * 360 / LONGITUDES, indexing="ij")
    area = np.cos(np.radians(latitude))

    # The nearest field, by area, that lies between 0 and 1 and has the same mass.
    limiter = mpiproj.Projector(mpiproj.CappedSimplex("own", upper=1, weights=area), metric=area, comm=comm)
    remedies = {
        "as it is": lambda field: field,
        "clipped": lambda field: field.clip(0, 1),
        "limited": limiter,
    }

    fields = {}
    masses = {}
    for name, remedy in remedies.items():
        tracer = slotted_disc(latitude, longitude)
        history = [comm.allreduce((area * tracer).sum())]
        for _ in range(STEPS):
            tracer = remedy(advect(tracer))
            history.append(comm.allreduce((area * tracer).sum()))
        fields[name] = np.vstack(comm.allgather(tracer))
        masses[name] = np.array(history) / history[0]

    if comm.rank == 0:
        for name, field in fields.items():
            print(
                f"{name}: from {field.min():.3f} to {field.max():.3f}, with {masses[name][-1]:.10f} of the mass"
            )
        draw(fields, masses, plot)


def draw(fields, masses, plot):
    figure = Figure(figsize=(9, 5), layout="constrained")
    axes = figure.subplot_mosaic([list(fields), ["mass"] * len(fields)])
    for name, field in fields.items():
        image = axes[name].imshow(
            field, origin="lower", extent=(0, 360, -90, 90), vmin=0, vmax=1, aspect="auto"
        )
        image.set_cmap(image.get_cmap().with_extremes(under="tab:red", over="tab:orange"))
        axes[name].set(title=name, xlabel="longitude", xlim=(90, 270))
        axes["mass"].plot(masses[name], label=name, linestyle="--" if name == "limited" else "-")
    axes["as it is"].set_ylabel("latitude")
    axes["mass"].set(xlabel="step", ylabel="mass over that at the start")
    axes["mass"].legend()
    figure.colorbar(image, ax=axes["limited"], extend="both")
    figure.savefig(plot, dpi=80)


if __name__ == "__main__":
    main(*sys.argv[1:])
