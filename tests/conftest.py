import importlib
import os
from pathlib import Path

import pytest

pytest.register_assert_rewrite("oracle", "running")


@pytest.fixture(autouse=True)
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def public_data():
    folder = os.environ.get("MPIPROJ_TEST_DATA")
    if not folder:
        pytest.skip("MPIPROJ_TEST_DATA does not name the folder of public files")
    return Path(folder)


@pytest.fixture(params=["short", "search", "cramped"])
def route(request, monkeypatch):
    """Send small inputs down each of auto's routes: the single kernel, the search, and the search with buffers
    so small that it has to raise its bound, thin what it keeps and narrow on the ranks."""
    changes = {"mpiproj.routes.SHORT": 0} if request.param != "short" else {}
    if request.param == "cramped":
        changes |= {"mpiproj.methods.auto.sieve.CAPACITY": 32, "mpiproj.methods.auto.search.FEW": 8}
        changes |= {"mpiproj.vectors.blocks.BUFFERED_STEP": 64}
    for name, value in changes.items():
        module, _, attribute = name.rpartition(".")
        monkeypatch.setattr(importlib.import_module(module), attribute, value)
    return request.param
