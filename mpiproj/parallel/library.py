"""Loading the MPI library."""

from typing import Any

from mpiproj.errors import MissingExtraError


def load_mpi(start: bool = True) -> Any:
    """Import mpi4py's MPI. Only the main thread calls MPI, so no more thread support is asked for."""
    import mpi4py

    mpi4py.rc.initialize = False
    mpi4py.rc.finalize = True
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise MissingExtraError(
            "no MPI library could be loaded; load your site's (module load ...), name it in MPI4PY_LIBMPI, "
            f"or install one: pip install mpich ({str(error).splitlines()[0]})"
        ) from error
    if start and not MPI.Is_initialized():
        MPI.Init_thread(MPI.THREAD_FUNNELED)
    return MPI


def _version_text() -> str:
    return load_mpi(start=False).Get_library_version()


def library_version() -> str:
    """The MPI library's name and version. This does not start MPI."""
    first_line = _version_text().splitlines()[0].strip("\0")
    return " ".join(first_line.split()[:3]).rstrip(",")


def lacks_pmix() -> bool:
    """Whether the library is plain MPICH, built without PMIx. This does not start MPI."""
    text = _version_text()
    return text.startswith("MPICH Version") and "pmix" not in text.lower()
