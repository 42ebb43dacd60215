"""Nothing on a rank but 0 grows with the ranks. It is counted, not timed, so the ranks may outnumber the cores."""

import json
import mmap
import sys

from running import ROOT, execute
from spying import PICKLED


def counts_on(ranks):
    done = execute(["mpiexec", "-n", ranks, sys.executable, "-m", "mpi4py", ROOT / "tests/counting_ranks.py"])
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def test_a_rank_does_and_gets_no_more_among_24_than_among_2():
    few = counts_on(2)
    many = counts_on(24)
    for name, on_few in few.items():
        on_many = many[name]
        # Other data may take another branch, but a loop over the ranks would run some line 22 more times.
        assert on_many["repeats"] < on_few["repeats"] + 22, name
        if name != "dense":  # its candidates grow with the vector, and on 24 ranks they take one more round
            assert on_many["lines"] < on_few["lines"] + 22, name
            assert len(on_many["collectives"]) <= len(on_few["collectives"]), name
        if name.startswith("file"):  # the ends of a rank's piece go to rank 0, as far as they share a page
            assert on_many["bytes"] <= on_few["bytes"] + 4 * mmap.PAGESIZE, name
        else:
            assert on_many["bytes"] <= on_few["bytes"], name
            most = max(len(on_few["collectives"]), len(on_many["collectives"]))
            assert most <= (2 if name.startswith("warm") else 10), name
            assert not {*on_few["collectives"], *on_many["collectives"]} & set(PICKLED), name
