"""Benchmarks. Each suite gives a table, and every result that is timed is checked."""

from collections.abc import Callable

from mpiproj.bench import (
    experiments,
    fits,
    frameworks,
    lasso,
    many,
    model,
    processes,
    ranks,
    sizes,
    small,
    speed,
    theory,
    traffic,
)
from mpiproj.bench.setting import Setting, Table

SUITES: dict[str, Callable[[Setting], Table]] = {
    "speed": speed.speed,
    "inputs": speed.inputs,
    "methods": speed.methods,
    "small": small.small,
    "ranks": ranks.ranks,
    "sizes": sizes.sizes,
    "many": many.many,
    "parallel": processes.parallel,
    "command": processes.command,
    "file": processes.file,
    "lasso": lasso.lasso,
    "fits": fits.fits,
    "frameworks": frameworks.frameworks,
    "traffic": traffic.traffic,
    "model": model.model,
    "E1": experiments.distributions,
    "E2": experiments.sizes,
    "E3": experiments.ball,
    "E4": experiments.parity,
    "E5": experiments.weighted,
    "E6": lasso.minibatch_projections,
    "E7": theory.active_count,
    "E8": theory.filter_output,
    "E9": theory.michelot_passes,
    "E10": theory.one_core,
    "E11": experiments.radii,
}

QUICK, QUICK_SIZE = ("speed", "inputs", "small", "ranks", "parallel", "command"), 2 * 10**7
"""What runs if no suite is named: about a minute's worth, on vectors that no cache holds."""
PAPER = tuple(name for name in SUITES if name.startswith("E"))
ON_RANKS = ("ranks", "many", "fits", "parallel", "model", "E1", "E2", "E3", "E4", "E5", "E6", "E11")
"""The suites in which all ranks take part. The others run on rank 0."""
