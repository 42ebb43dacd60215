import signal
import threading

import pytest

from mpiproj.parallel.threads import run_threads


@pytest.mark.parametrize("own_items", [0, 1000])
def test_ctrl_c_stops_the_other_threads_at_their_next_item(own_items):
    """With no items of its own, this thread is interrupted while it waits."""
    done, pause = [], threading.Event()

    def work(item, thread):
        done.append(item)
        if (item, thread) == (3, 1):
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        pause.wait(0.01)

    before = threading.active_count()
    with pytest.raises(KeyboardInterrupt):
        run_threads(work, [range(own_items), range(1000), range(1000)])
    assert len(done) < 500
    assert threading.active_count() <= before + 1


def test_the_earliest_error_is_raised_though_a_later_one_comes_first():
    later_has_failed = threading.Event()

    def work(item, thread):
        if thread:
            later_has_failed.set()
        assert later_has_failed.wait(60)
        if item in (2, 5):
            raise ValueError(item)

    with pytest.raises(ValueError, match="2"):
        run_threads(work, [range(3), range(5, 8)])
