"""Rules on names and imports that no linter holds us to."""

import ast
import collections
import sys

import pytest
from running import ROOT, execute

pytestmark = pytest.mark.quick

PACKAGE = ROOT / "mpiproj"

SAME_JOB = {
    "active_set": {"kernels", "mixtures"},
    "classic": {"kernels", "solve"},
    "functions": {"jax", "lasso", "torch"},
    "libsvm": {"kernels", "lasso"},
    "newton": {"frameworks", "kernels"},
    "sample": {"kernels", "solve"},
    "search": {"kernels", "solve"},
    "sorting": {"kernels", "solve"},
}
"""The packages that may each have a module of this name: a kernel and its driver, or one job done for each."""


def test_no_two_classes_share_a_name():
    counts = collections.Counter()
    for path in PACKAGE.rglob("*.py"):
        nodes = ast.walk(ast.parse(path.read_text()))
        counts.update(node.name for node in nodes if isinstance(node, ast.ClassDef))
    assert "Simplex" in counts
    assert [name for name, count in counts.items() if count > 1] == []


def test_modules_share_a_name_only_if_they_share_a_job():
    homes = collections.defaultdict(set)
    for path in PACKAGE.rglob("*.py"):
        module = path.parent if path.stem == "__init__" else path
        homes[module.stem].add(module.parent.name)
    assert {name: packages for name, packages in homes.items() if len(packages) > 1} == SAME_JOB


@pytest.mark.parametrize(
    ("statement", "unwanted"),
    [
        (
            "import mpiproj.cli",
            "numpy",
        ),  # which reads the limits on its threads before the command could set them
        ("import mpiproj; mpiproj.project([1.0, 2.0])", "h5py"),
        ("import mpiproj; mpiproj.project([1.0, 2.0])", "mpi4py"),
    ],
)
def test_what_is_not_imported(statement, unwanted):
    done = execute([sys.executable, "-c", f"import sys; {statement}; print({unwanted!r} in sys.modules)"])
    assert done.stdout == "False\n", done.stderr
