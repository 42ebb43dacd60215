"""Exact Euclidean projection onto a simplex, in one process or on many MPI ranks.

The names in ``__all__``, here and in `lasso`, `interop`, `torch`, `jax` and `numba`, are the public interface.
Every other module is private.
"""

import importlib as _importlib
import typing as _typing

from mpiproj.errors import InputError
from mpiproj.version import __version__

__all__ = [
    "METHODS",
    "CappedSimplex",
    "InputError",
    "L1Ball",
    "LeastSquaresResult",
    "NonNegative",
    "ParityPolytope",
    "Projector",
    "Simplex",
    "SparseResult",
    "__version__",
    "least_squares",
    "least_squares_file",
    "load_result",
    "project",
    "project_file",
    "project_sparse",
    "threshold",
]

if _typing.TYPE_CHECKING:
    from mpiproj.files.load import load_result
    from mpiproj.files.project import project_file
    from mpiproj.mixtures.least_squares import LeastSquaresResult, least_squares
    from mpiproj.mixtures.least_squares_file import least_squares_file
    from mpiproj.projection import project, project_sparse, threshold
    from mpiproj.projector import Projector
    from mpiproj.result import SparseResult
    from mpiproj.sets.capped import CappedSimplex
    from mpiproj.sets.l1_ball import L1Ball
    from mpiproj.sets.non_negative import NonNegative
    from mpiproj.sets.parity import ParityPolytope
    from mpiproj.sets.simplex import Simplex
    from mpiproj.solve.methods import METHODS
else:
    # Loaded on first use, so that the command can answer --help and catch signals before numba is imported.
    _HOMES = {
        "METHODS": "solve.methods",
        "CappedSimplex": "sets.capped",
        "L1Ball": "sets.l1_ball",
        "LeastSquaresResult": "mixtures.least_squares",
        "NonNegative": "sets.non_negative",
        "ParityPolytope": "sets.parity",
        "Projector": "projector",
        "Simplex": "sets.simplex",
        "SparseResult": "result",
        "least_squares": "mixtures.least_squares",
        "least_squares_file": "mixtures.least_squares_file",
        "load_result": "files.load",
        "project": "projection",
        "project_file": "files.project",
        "project_sparse": "projection",
        "threshold": "projection",
    }

    def __getattr__(name: str) -> object:
        if name in ("interop", "lasso", "numba"):
            return _importlib.import_module(f"mpiproj.{name}")
        if name not in _HOMES:
            raise AttributeError(f"module 'mpiproj' has no attribute {name!r}")
        value = getattr(_importlib.import_module(f"mpiproj.{_HOMES[name]}"), name)
        globals()[name] = value  # so that the next use does not come here
        return value

    def __dir__() -> list[str]:
        return [*__all__, "interop", "lasso", "numba"]
