import importlib
import os
import signal
from pathlib import Path

import pytest

pytest.register_assert_rewrite("oracle", "running")

# A run under nohup or in the background inherits these as ignored, and would pass that on to the jobs that it signals.
for number in (signal.SIGINT, signal.SIGQUIT, signal.SIGHUP):
    if signal.getsignal(number) == signal.SIG_IGN:
        signal.signal(number, signal.default_int_handler if number == signal.SIGINT else signal.SIG_DFL)


@pytest.fixture(autouse=True)
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def public_data():
    folder = os.environ.get("MPIPROJ_TEST_DATA")
    if not folder:
        pytest.skip("MPIPROJ_TEST_DATA does not name the folder of public files")
    return Path(folder)


ROUTES = {
    "short": {},
    "search": {
        "solve.routes.SHORT": 0,
        "solve.routes.SAMPLED": (130, 250),
        "solve.sample.LONGEST_UNSAMPLED": 130,
    },
    "cramped": {
        "solve.routes.SHORT": 0,
        "solve.routes.SAMPLED": (0, 0),
        "solve.sample.LONGEST_UNSAMPLED": 0,
        "solve.sieve.CAPACITY": 32,
        "solve.sieve.WORTH_GATHERING": 4,
        "solve.root.MOST_GATHERED": 8,
        "parallel.team.LONGEST_PACKET": 23,
        "parallel.meetings.LONGEST_PACKET": 23,
        "arrays.blocks.BUFFERED_STEP": 64,
    },
}


@pytest.fixture(params=ROUTES)
def route(request, monkeypatch):
    """Send small inputs down each of auto's routes: the single kernel; the search, compiled for some lengths; and
    the search with buffers so small that it has to raise its floor, thin its candidates and narrow on the ranks."""
    for name, value in ROUTES[request.param].items():
        module, _, attribute = name.rpartition(".")
        monkeypatch.setattr(importlib.import_module(f"mpiproj.{module}"), attribute, value)
    # A plan keeps its route, and the default set is shared by all tests.
    default_set = vars(importlib.import_module("mpiproj.projection").UNIT_SIMPLEX)
    default_set.pop("_plan", None)
    yield request.param
    default_set.pop("_plan", None)


@pytest.fixture(params=["gram first", "qr alone"])
def solvers(request, monkeypatch):
    """Fit as usual, and with only the solver that is otherwise the fallback."""
    if request.param == "qr alone":
        monkeypatch.setattr(importlib.import_module("mpiproj.mixtures.active_set"), "LARGEST_GRAM", 0)
