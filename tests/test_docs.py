"""The examples in the docstrings, the README and docs/ run, and give what they say."""

import doctest
import importlib
import inspect
import json
import os
import re
import sys

import differentiable
import peers
import pytest
from running import ROOT, execute

import mpiproj

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SOURCES = [path for path in sorted((ROOT / "mpiproj").rglob("*.py")) if ">>>" in path.read_text()]
NEEDS = {
    "pyproximal_operator": "pyproximal",
    "project_distributed": "pylops_mpi",
    "pylops_mpi_operator": "pylops_mpi",
}
FRAMEWORKS = ("torch", "jax")


def need(name):
    (differentiable.need if name in (*FRAMEWORKS, "entmax") else peers.need)(name)


@pytest.mark.parametrize("peer", [None, *sorted({*NEEDS.values()}), *FRAMEWORKS])
def test_the_docstrings_examples(peer):
    """Those that need this peer, or none. In a process of their own, as one of them starts MPI."""
    if peer:
        need(peer)
    sources = [
        path for path in SOURCES if path.parent.name == peer or not {peer, path.parent.name} & {*FRAMEWORKS}
    ]
    names = [
        ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__") for path in sources
    ]
    script = """if True:
        import doctest, importlib, json, sys
        class Everything(doctest.DocTestFinder):
            def _from_module(self, module, item):
                return str(getattr(item, "__module__", "")).startswith(homes)
        runner, seen, others = doctest.DocTestRunner(), set(), 0
        needs, peer, names = json.loads(sys.argv[1])
        homes = f"mpiproj.{peer}" if peer in ("torch", "jax") else "mpiproj"
        for name in names:
            for test in Everything().find(importlib.import_module(name), globs={}):
                if test.docstring not in seen:
                    seen.add(test.docstring)
                    if needs.get(test.name.rpartition(".")[2]) == peer or name.split(".")[1] == peer:
                        runner.run(test)
                    else:
                        others += len(test.examples)
        print(runner.failures, runner.tries > 0, runner.tries + others)
    """
    done = execute([sys.executable, "-c", script, json.dumps([NEEDS, peer, names])])
    examples = sum(path.read_text().count(">>> ") for path in sources)
    assert done.stdout == f"0 True {examples}\n", done.stdout + done.stderr


@pytest.mark.parametrize("module", ["mpiproj", "mpiproj.lasso", "mpiproj.interop", "mpiproj.numba"])
def test_all_that_is_public_has_an_example(module):
    module = importlib.import_module(module)
    for name in module.__all__:
        if callable(item := getattr(module, name)):
            assert ">>>" in inspect.getdoc(item), name
            assert f"`{name}" in (ROOT / "docs/api.md").read_text() or module is not mpiproj


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_page(page):
    """Runs the blocks marked pycon, and the lines after "$ " in those marked console, until one lacks its package."""
    text = page.read_text()
    os.symlink(ROOT / "data", "data")
    os.symlink(ROOT / "docs", "docs")
    names = {}
    for before, kind, block in re.findall(r"(.*?)```(pycon|console)\n(.*?)```", text, re.DOTALL):
        for peer in re.findall(r"(?:import|needs) (pandas|xarray|dask|torch|entmax|jax)\b", before + block):
            need(peer)
        if kind == "pycon":
            test = doctest.DocTestParser().get_doctest(block, names, page.name, None, 0)
            assert not doctest.DocTestRunner().run(test, clear_globs=False).failed
            names = test.globs
        for line, shown in re.findall(r"^\$ (.*)\n((?:[^$].*\n)*)", block, re.MULTILINE):
            done = execute(["bash", "-c", line])
            assert done.returncode == 0, done.stderr
            assert not shown or doctest.OutputChecker().check_output(shown, done.stdout, doctest.ELLIPSIS), (
                done.stdout
            )


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / (path or page.name)
        assert target.exists(), path
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w-]", "", title.lower().replace(" ", "-")) for title in titles]


def figures_of(script, *arguments):
    done = execute(
        [sys.executable, ROOT / "docs/examples" / script, arguments[0], "plot.png", *arguments[1:]]
    )
    assert os.path.exists("plot.png"), done.stderr
    return [float(figure) for figure in re.findall(r"(?:variance|dB:) (\S+)", done.stdout)]


@pytest.mark.parametrize(
    ("name", "variances"),
    [("port1", [6.42257212616e-4, 7.10046769684e-4]), ("port5", [3.04640699672e-4, 3.12268309524e-4])],
)
def test_public_portfolios(name, variances, public_data):
    assert figures_of("portfolio.py", public_data / f"portfolio/{name}.txt") == pytest.approx(
        variances, rel=1e-9
    )


@pytest.mark.parametrize(
    ("name", "frames", "decibels", "failures"), [("96.3.963", 500, 3, 25), ("1440.720", 300, 2.5, 14)]
)
def test_public_codes(name, frames, decibels, failures, public_data):
    assert figures_of("ldpc.py", public_data / f"alist/{name}.alist", frames, decibels) == [failures]
