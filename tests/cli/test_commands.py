import json
import os
import sys

import h5py
import numpy as np
import oracle
import pytest
from running import assert_one_error, command, execute, run, save, summary

import mpiproj
from mpiproj import CappedSimplex, L1Ball, ParityPolytope, Simplex, load_result, project
from mpiproj.bench import SUITES
from mpiproj.bench.traffic import count_traffic
from mpiproj.cli import main
from mpiproj.files.generate import draw


@pytest.mark.parametrize("name", ["10x", "matlab", "half active", "two entries"])
def test_the_main_job_has_the_same_bits_on_any_ranks(name, request):
    if name in ("10x", "matlab"):
        folder = request.getfixturevalue("public_data") / "hdf5"
        public = {
            "10x": ("10x_v3_filtered_feature_bc_matrix.h5", "/matrix/data", 500),
            "matlab": ("matlab_partial.mat", "/var1", 1),
        }
        path, dataset, radius = folder / public[name][0], *public[name][1:]
    else:
        d, radius = (draw("normal", 5 * 10**6), 2e6) if name == "half active" else ([0.3, 0.9], 1)
        path, dataset = save("d.h5", d=d), "d"
    with h5py.File(path) as file:
        d = file[dataset][...]
    right = project(d, Simplex(radius))
    oracle.assert_accurate_long(right, d, radius)
    for ranks in (0, 2, 7):
        done = summary("project", path, "v.h5", "--dataset", dataset, "--radius", radius, ranks=ranks)
        assert (done["ranks"], done["size"], done["nonzeros"]) == (
            max(ranks, 1),
            d.size,
            np.count_nonzero(right),
        )
        assert done["gathered"] <= 2e5
        assert load_result("v.h5").to_dense().tobytes() == right.tobytes()
    assert summary("verify", path, "v.h5", ranks=2)["ok"]

    with h5py.File("v.h5", "r+") as file:
        file["values"][...] = file["values"][...] * 1.001
    assert_one_error(run("verify", path, "v.h5", ranks=2), 1, "not the radius")


D, W = np.random.default_rng(0).random((2, 51)) + 0.5


@pytest.mark.quick
@pytest.mark.parametrize(
    ("flags", "onto"),
    [
        ("--onto l1-ball --radius 3 --weights w --method condat", L1Ball(3, weights=W)),
        ("--weights-file w.npy --dense --threads 2", Simplex(weights=W)),
        ("--at-most --radius 100", Simplex(100, at_most=True)),
        ("--onto capped-simplex --upper 0.9 --at-most", CappedSimplex(upper=0.9, at_most=True)),
        ("--onto parity --method sort-scan", ParityPolytope()),
        ("--onto centered-parity", ParityPolytope(centered=True)),
        ("--onto capped-simplex --upper w --lower -1e-2", CappedSimplex(upper=W, lower=-0.01)),
    ],
)
def test_flags(flags, onto, capsys):
    save("d.h5", d=D, w=W)
    np.save("w.npy", W)
    assert main(["project", "d.h5", "v.h5", *flags.split()]) == 0
    oracle.assert_accurate(load_result("v.h5").to_dense(), D, onto)
    assert main(["verify", "d.h5", "v.h5"]) == 0
    assert "v.h5: verified" in capsys.readouterr().out


@pytest.mark.quick
@pytest.mark.parametrize(
    ("words", "phrase"),
    [
        ("", "COMMAND"),
        ("project d.h5", "OUT"),
        ("project none.h5 v.h5", "none.h5: No such file"),
        ("project . v.h5", "folder"),
        ("project d.h5 .", "folder"),
        ("project d.h5 v.h5 --radius -1", "not negative"),
        ("project d.h5 v.h5 --upper 1", "needs --onto capped-simplex"),
        ("project d.h5 v.h5 --onto capped-simplex", "needs --upper"),
        ("project d.h5 v.h5 --onto parity --radius 2", "does not apply"),
        ("project d.h5 v.h5 --onto l1-ball --at-most", "--at-most does not apply"),
        ("project d.h5 v.h5 --weights x", "no dataset x"),
        ("verify d.h5 d.h5", "not a result"),
        ("generate v.h5 -n 1.5", "whole number"),
        ("generate d.h5 -n 5", "--force"),
        ("bench nothing", "no suite"),
    ],
)
def test_bad_calls(words, phrase, capsys):
    save("d.h5", d=D)
    assert main(words.split()) == 2
    out, error = capsys.readouterr()
    assert (out, error.count("\n"), os.listdir()) == ("", 1, ["d.h5"])
    assert phrase in error


def test_help_and_version_appear_once(capsys):
    for name in ("project", "least-squares", "verify", "generate", "lasso", "predict", "bench", "doctor"):
        assert main([name, "--help"]) == 0
        assert f"mpiproj {name}" in capsys.readouterr().out.partition("examples:")[2]
    assert run("--version", ranks=2).stdout == f"mpiproj {mpiproj.__version__}\n"
    assert_one_error(run("project", "--wrong", ranks=2), 2)


def test_generate_is_the_same_on_any_ranks():
    for ranks in (0, 3):
        summary(
            "generate",
            f"{ranks}.h5",
            "-n",
            "6e5",
            "--distribution",
            "normal",
            "--dtype",
            "float32",
            "--seed",
            5,
            ranks=ranks,
        )
    with h5py.File("0.h5") as one, h5py.File("3.h5") as three:
        d = one["d"][:]
        assert (d.dtype, d.tobytes()) == (np.float32, three["d"][:].tobytes())
    assert (d.mean(), d.std()) == pytest.approx((0, 1), abs=0.01)
    assert not np.array_equal(d, draw("normal", d.size, 6, np.float32))


def peak_kilobytes(*arguments):
    meter = "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True); "
    meter += "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    words = [sys.executable, "-c", meter, *command(*arguments, "-q")]
    execute(words)  # it may compile
    return int(execute(words).stdout)


@pytest.mark.parametrize(
    "flags",
    [
        "--radius 1e7 --weights w",
        "--onto l1-ball --weights w --lower l --upper w --radius 1e5 --nan-policy omit",
    ],
)
def test_the_longest_rows_that_are_held_whole_fit_the_promised_memory(flags):
    d = draw("normal", 3 * 2_097_000).reshape(3, -1)
    save("d.h5", d=d, w=np.abs(d[::-1]) + 0.5, l=-np.abs(d))
    assert peak_kilobytes("project", "d.h5", "v.h5", "--axis", 1, *flags.split()) < 300_000
    assert peak_kilobytes("verify", "d.h5", "v.h5") < 300_000
    os.remove("d.h5")
    os.remove("v.h5")


@pytest.mark.parametrize("radius", [1, 1e7])
def test_memory_does_not_follow_the_file(radius):
    summary("generate", "d.h5", "-n", "4e7", "--distribution", "normal")
    assert peak_kilobytes("project", "d.h5", "v.h5", "--radius", radius) < 300_000
    os.remove("d.h5")
    os.remove("v.h5")


@pytest.mark.parametrize("suite", [name for name in SUITES if name != "frameworks"])  # see tests/frameworks
def test_every_benchmark_runs_and_checks_itself(suite):
    ranks = 2 if suite in ("E1", "E4", "E6", "E7") else 0
    n = 100 if suite == "sizes" else 20_000  # it times eight sizes in every decade up to n
    tables = summary("bench", suite, "-n", n, "--repeats", 1, "--output", "out", ranks=ranks)["suites"]
    with open(f"out/{suite}.json") as file:
        saved = json.load(file)
    assert saved["rows"] == tables[suite]["rows"] != []
    assert saved["hardware"]["cores"] == os.cpu_count()
    assert os.path.exists(f"out/{suite}.png") == (
        suite in ("model", "sets", "sizes", "traffic") or (suite[0] == "E" and suite != "E10")
    )


def test_the_traffic_follows_the_papers_law():
    n, ranks = 400_000, 4
    [row] = count_traffic("uniform", n, ranks, ["michelot"])
    survivors, active = (2 * ranks * n) ** 0.5, (2 * n) ** 0.5
    assert row["entries"] == pytest.approx(survivors + active, rel=0.05)
    assert 8 * row["entries"] < row["bytes"] < 8 * row["entries"] + 2048 * ranks * row["collectives"]


def test_radii_as_shares_of_the_sum():
    rows = summary("bench", "inputs", "-n", 20_000, "--repeats", 1, "--shares", 0.5)["suites"]["inputs"][
        "rows"
    ]
    assert [list(row) for row in rows] == [["input", "0.5"]] * 5


def test_a_benchmark_refuses_a_wrong_result():
    spoil = "import mpiproj.bench.speed as s; real = s.threshold; s.threshold = lambda *a: real(*a) + 1e-6"
    assert_one_error(run("bench", "inputs", "-n", 1000, before=spoil), 1, "wrong result")


def test_a_reader_that_leaves_early_is_no_fault():
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer, "wb") as pipe:
        done = execute(command("project", save("d.h5", d=[0.25, 1.0]), "v.h5"), stdout=pipe)
    assert (done.returncode, done.stderr) == (0, "")
    assert load_result("v.h5").to_dense().tolist() == [0.125, 0.875]
