"""Benchmarks. Each suite gives a table, and every result that is timed is checked."""

from collections.abc import Callable

from mpiproj.bench import (
    experiments,
    fit_suites,
    loops,
    many_vectors,
    model,
    processes,
    set_suites,
    sizes,
    sparsemax,
    speed,
    traffic,
)
from mpiproj.bench.measure import Setting
from mpiproj.bench.tables import Table

SUITES: dict[str, Callable[[Setting], Table]] = {
    "speed": speed.speed,
    "inputs": speed.inputs,
    "methods": speed.methods,
    "small": sizes.small,
    "ranks": loops.ranks,
    "sizes": sizes.sizes,
    "sets": set_suites.sets,
    "sparse": set_suites.sparse,
    "many": many_vectors.many,
    "parallel": processes.parallel,
    "command": processes.command,
    "file": processes.file,
    "lasso": fit_suites.lasso,
    "fits": fit_suites.fits,
    "frameworks": sparsemax.frameworks,
    "traffic": traffic.traffic,
    "model": model.model,
    "E1": experiments.distributions,
    "E2": experiments.sizes,
    "E3": experiments.ball,
    "E4": experiments.parity,
    "E5": experiments.weighted,
    "E6": experiments.minibatch_projections,
    "E7": experiments.active_count,
    "E8": experiments.filter_output,
    "E9": experiments.michelot_passes,
    "E10": experiments.one_core,
    "E11": experiments.radii,
}
"""A suite's docstring is its line in ``mpiproj bench --help``."""

QUICK = ("speed", "inputs", "small", "ranks", "parallel", "command")
"""What runs if no suite is named: a minute or two's worth."""

QUICK_SIZE = 2 * 10**7
"""The vectors' length in such a run, which no cache holds."""

PAPER = tuple(name for name in SUITES if name.startswith("E"))

ON_RANKS = ("ranks", "many", "fits", "parallel", "model", "E1", "E2", "E3", "E4", "E5", "E6", "E11")
"""The suites in which all ranks take part. The others run on rank 0."""

WITHOUT_LAUNCHER = ("command", "file", "sizes", "traffic")
"""The suites that always start processes of their own, which a rank must not do."""
