import os

import pytest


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
