"""Loading the MPI library."""

from typing import Any

from mpiproj.errors import MissingExtraError


def load_mpi(start: bool = True) -> Any:
    """Import mpi4py's MPI. Only the main thread calls MPI, so no more thread support is asked for."""
    import mpi4py

    mpi4py.rc.thread_level = "funneled"
    mpi4py.rc.initialize = start
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise MissingExtraError(
            "no MPI library could be loaded; load your site's (module load ...), name it in MPI4PY_LIBMPI, "
            f"or install one: pip install mpich ({str(error).splitlines()[0]})"
        ) from error
    return MPI


def library_version() -> str:
    """The MPI library's name and version. This does not start MPI."""
    return " ".join(
        load_mpi(start=False).Get_library_version().splitlines()[0].strip("\0").split()[:3]
    ).rstrip(",")
