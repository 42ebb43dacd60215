import os

import pytest
import pytest_mpi


@pytest.fixture
def comm():
    """Not the world, and with its ranks in the other order."""
    from mpi4py import MPI

    world = MPI.COMM_WORLD
    comm = world.Split(0, -world.rank)
    yield comm
    comm.Free()


@pytest.fixture
def shared_folder(comm, in_a_new_folder, monkeypatch):
    monkeypatch.chdir(comm.bcast(os.getcwd()))


def pytest_sessionfinish(session):
    """pytest-mpi has done its work by now. Its summary would print the MPI library's build settings on every rank."""
    manager = session.config.pluginmanager
    for plugin in manager.get_plugins():
        if isinstance(plugin, pytest_mpi.MPIPlugin):
            manager.unregister(plugin)
