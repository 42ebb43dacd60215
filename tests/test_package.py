"""Rules on names that no linter holds us to."""

import ast
import collections

import pytest
from running import ROOT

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
