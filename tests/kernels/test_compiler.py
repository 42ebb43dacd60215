"""The cache of compiled code, and the kernels on other CPUs."""

import ast
import contextlib
import os
import platform
import re
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
from running import (
    ROOT,
    assert_one_error,
    assert_right,
    command,
    execute,
    run,
    save,
    started,
    summary,
)

import mpiproj
from mpiproj.kernels import compiler

D = np.random.default_rng(0).standard_normal(300_000)


def test_two_jobs_of_several_ranks_share_a_cold_cache(tmp_path):
    env = {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    with contextlib.ExitStack() as stack:
        jobs = [
            stack.enter_context(
                started(command("project", save(f"{t}.h5", d=D.astype(t)), f"v{t}.h5", ranks=2), env)
            )
            for t in ("f4", "f8")
        ]
        outputs = [job.communicate(timeout=240) for job in jobs]
        assert [job.returncode for job in jobs] == [0, 0]
    for _, errors in outputs:  # from one of the two ranks
        assert errors.count("mpiproj: compiling its kernels") == errors.count("compiling") == 1
    entries = {path: path.stat().st_mtime_ns for path in tmp_path.glob("cache/mpiproj/*")}
    for t in ("f4", "f8"):
        assert_right(f"v{t}.h5", D.astype(t))
        summary("project", f"{t}.h5", "warm.h5", env=env, ranks=2)
        assert_right("warm.h5", D.astype(t))
    assert entries
    assert entries == {path: path.stat().st_mtime_ns for path in tmp_path.glob("cache/mpiproj/*")}

    damaged = {path: path.read_bytes()[:-100] + bytes(100) for path in entries if "-rebuild." in path.name}
    for path, content in damaged.items():
        path.write_bytes(content)
    summary("project", "f8.h5", "damaged.h5", env=env)
    assert_right("damaged.h5", D)
    assert any(path.read_bytes() != content for path, content in damaged.items())


def test_after_doctor_has_compiled_a_job_compiles_nothing(tmp_path):
    """The cache starts from that of the other tests, without the search's own steps, to spare a minute."""
    env, cache = {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}, tmp_path / "cache/mpiproj"
    shutil.copytree(
        compiler.cache_folder(), cache, ignore=shutil.ignore_patterns(".*", "*-sift.*", "*-candidates.*")
    )
    done = run("doctor", "--compile", env={"NUMBA_CACHE_DIR": "cache"})  # the same folder, by a relative path
    assert (done.returncode, "compiled 13 of 13" in done.stderr) == (0, True), done.stderr
    entries = set(cache.iterdir())

    d = np.tile(D, 10).astype("f4")
    rows = d[:12_000].reshape(-1, 300)
    save("d.h5", d=d, w=np.abs(d[::-1]), rows=rows, A=rows[:9].T)
    data = ROOT / "data"
    for words in (
        "project d.h5 v.h5 --radius 1e6",
        "project d.h5 v.h5 --onto l1-ball --weights w --dense",
        "project d.h5 v.h5 --onto capped-simplex --upper 0.1",
        "project d.h5 v.h5 --weights w --metric w --radius own --nan-policy omit",
        "project d.h5 v.h5 --method sort-scan",
        "project d.h5 v.h5 --dataset rows --axis 0",
        "project d.h5 v.h5 --dataset rows --axis 1 --onto l1-ball --upper 0.1",
        "verify d.h5 v.h5",
        "least-squares d.h5 v.h5 --dataset rows --axis 1 --matrix A",
        "verify d.h5 v.h5",
        f"lasso {data}/train.libsvm model.h5 --cv 3",
        f"predict model.h5 {data}/test.libsvm predictions.txt",
    ):
        summary(*words.split(), env=env, ranks=2)
        assert {path.name for path in set(cache.iterdir()) - entries} == set(), words


def test_the_library_logs_once_that_it_compiles_and_only_on_rank_0(tmp_path):
    script = """if True:
        import logging
        import numpy as np
        from mpiproj.kernels import classic, notice
        logging.basicConfig(format="%(name)s %(levelname)s %(message)s")
        notice.while_compiling.__self__._seconds_left = 0.01
        classic.michelot(np.ones(2), None, 1.0)
        classic.michelot(np.ones(2), np.ones(2), 1.0)
    """
    for folder, rank, lines in (
        ("one", "0", 1),
        ("one", "0", 0),
        ("other", "1", 0),
    ):  # the second finds the cache
        env = {"NUMBA_CACHE_DIR": str(tmp_path / folder), "PMI_RANK": rank}
        with started([sys.executable, "-c", script], env) as job:
            _, errors = job.communicate(timeout=240)
        assert errors.count("mpiproj WARNING mpiproj is compiling") == len(errors.splitlines()) == lines, (
            errors
        )


def test_a_linked_kernel_is_loaded_with_its_caller_and_compiled_once(tmp_path):
    script = """if True:
        import numpy as np
        from mpiproj.kernels import bracket, learn, narrowing, state
        known, ends = np.empty(64), np.array([0.0, 1.0, np.nan, 1.0])
        learn.begin_search(1.0, False, False, True, True, known)
        known[[state.BELOW, state.BELOW + 1, state.ABOVE, state.ABOVE + 1, state.IN_DOUBT]] = 0, 3, 1, -1, 8
        assert narrowing.narrow_by_the_sums(known, 6.0, ends)
        assert ends[:2].tolist() == [0.375, 1.125]
        bracket.set_bracket(known, 0.0, 1.0, 0.5, 0.5, ends)
    """
    for remove in ("", "", "bracket", "narrowing"):
        for path in tmp_path.glob(f"cache/mpiproj/*-{remove}.*"):
            path.unlink()
        done = execute([sys.executable, "-c", script], {"NUMBA_CACHE_DIR": str(tmp_path / "cache")})
        assert done.returncode == 0, done.stderr
        assert len(list(tmp_path.glob("cache/mpiproj/*-bracket.set_bracket-*"))) == 1


def test_an_edit_recompiles_only_what_depends_on_it(tmp_path):
    shutil.copytree(Path(mpiproj.__file__).parent, "mpiproj")
    script = """if True:
        import numpy as np
        from mpiproj.kernels import classic, sparse
        classic.michelot(np.ones(2), None, 1.0)
        sparse.squares(np.arange(2), np.ones(1), np.empty(1))
    """

    def newly_compiled():
        before = set(tmp_path.glob("cache/mpiproj/*"))
        done = execute([sys.executable, "-c", script], {"NUMBA_CACHE_DIR": str(tmp_path / "cache")})
        assert done.returncode == 0, done.stderr
        return {re.split("[-.]", path.name)[1] for path in set(tmp_path.glob("cache/mpiproj/*")) - before}

    assert newly_compiled() == {"classic", "sparse"}
    with open("mpiproj/kernels/sample.py", "a") as file:  # which classic imports
        file.write("# an edit\n")
    assert newly_compiled() == {"classic"}


def test_kernels_import_each_other_only_in_ways_that_the_cache_sees():
    for path in Path(compiler.__file__).parent.glob("*.py"):
        nodes = [node for node in ast.walk(ast.parse(path.read_text())) if "Import" in type(node).__name__]
        not_compiled = ("mpiproj.errors", "mpiproj.launch")
        nodes = [node for node in nodes if getattr(node, "module", "") not in not_compiled]
        ours = [node for node in nodes if "mpiproj" in ast.unparse(node) or getattr(node, "level", 0)]
        assert len(ours) == len(compiler._KERNEL_IMPORT.findall(path.read_text())), path.name


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can give a folder to another user")
@pytest.mark.parametrize(
    ("root_mode", "owner", "mode", "trusted"),
    [
        (0o1777, None, None, True),
        (0o1777, 0, 0o777, False),
        (0o1777, 1234, 0o755, False),
        (0o1777, 1234, 0o775, False),
        (0o1777, "link", None, False),
        (0o777, None, None, False),
        (0o755, 0, 0o1777, False),
        (0o2775, 1234, 0o2775, True),
    ],
)
def test_a_folder_that_strangers_can_change_is_passed_over(
    root_mode, owner, mode, trusted, tmp_path, monkeypatch
):
    (root := tmp_path / "public").mkdir()
    root.chmod(root_mode)
    if owner == "link":
        (root / "mpiproj").symlink_to(tmp_path)
        os.lchown(root / "mpiproj", 1234, 0)
    elif owner is not None:
        (root / "mpiproj").mkdir()
        os.chown(root / "mpiproj", owner, 0)
        (root / "mpiproj").chmod(mode)
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(root))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "home"))
    assert compiler.cache_folder.__wrapped__() == (root if trusted else tmp_path / "home") / "mpiproj"


def test_settings_and_systems_that_cannot_work_are_named():
    job = "project", save("d.h5", d=D), "v.h5"
    assert_one_error(run(*job, env={"NUMBA_DISABLE_JIT": "1"}), 2, "unset NUMBA_DISABLE_JIT")
    assert_one_error(run(*job, before="del os.preadv"), 2, "POSIX")


def test_with_nothing_writable_but_the_output(tmp_path):
    if not shutil.which("unshare") or execute(["unshare", "-m", "true"]).returncode:
        pytest.skip("a read-only view of the system needs a mount namespace")
    save("d.h5", d=D)
    (tmp_path / "out").mkdir()
    frozen = {
        Path(mpiproj.__file__).parent,
        Path(sys.prefix),
        Path.home(),
        Path("/tmp"),
        Path("/var/tmp"),
        tmp_path,
    }
    script = "mount --bind out out && " + "".join(
        f"mount --rbind {path} {path} && mount -o remount,bind,ro {path} && " for path in sorted(frozen)
    )
    words = command("doctor", "--folder", "out"), command("project", "d.h5", "out/v.h5")
    script += f"cd {tmp_path} && ! touch probe 2>&1 && " + " && ".join(map(" ".join, words))
    done = execute(
        ["unshare", "-m", "sh", "-c", script],
        {"NUMBA_CACHE_DIR": "", "XDG_CACHE_HOME": str(tmp_path), "TMPDIR": "/tmp"},
    )
    assert done.returncode == 0, done.stderr
    assert "each run compiles" in done.stdout
    assert_right("out/v.h5", D)


@pytest.mark.skipif(platform.machine() != "x86_64", reason="names x86 CPUs")
@pytest.mark.parametrize(("name", "features"), [("x86-64", ""), ("haswell", "+avx2,+fma")])
def test_older_cpus_give_the_same_bits(name, features):
    if features and "avx512f" not in compiler.cpu()[1]:
        pytest.skip("AVX2 is older only than AVX-512, which this CPU lacks")
    env = {"NUMBA_CPU_NAME": name, "NUMBA_CPU_FEATURES": features}
    save("d.h5", d=D.astype("f4"), w=np.abs(D[::-1]))
    summary("project", "d.h5", "v.h5", "--radius", 1e4, env=env)
    assert_right("v.h5", D.astype("f4"), 1e4)
    summary("project", "d.h5", "v.h5", "--radius", 1e4, "--weights", "w", env=env)
    assert run("verify", "d.h5", "v.h5").returncode == 0
