"""The job's side of the terminal or log: messages, progress and signals."""

import contextlib
import os
import signal
import sys
import threading
import time
from collections.abc import Iterator
from typing import Any

from mpiproj.cli.launcher import is_launcher, parent_of
from mpiproj.parallel.team import Watch

_NAMES = ("SIGINT", "SIGTERM", "SIGHUP", "SIGQUIT", "SIGUSR1", "SIGUSR2", "SIGXCPU", "SIGALRM")
_SIGNALS = [getattr(signal, name) for name in _NAMES if hasattr(signal, name)]
"""Those by which people and schedulers end a job."""

_GRACE = 3.0
"""Seconds that the ranks get to stop together, before each ends itself."""


def _on_terminal() -> bool:
    """Whether stderr ends at a terminal. A launcher gives its ranks pipes, so ask where its own goes."""
    process, found = os.getppid(), sys.stderr.isatty()
    with contextlib.suppress(OSError):
        while is_launcher(process):
            found = os.readlink(f"/proc/{process}/fd/2").startswith(("/dev/pts/", "/dev/tty"))
            process = parent_of(process)
    return found


class Console(Watch):
    """Speaks on one rank only, so that each message appears once."""

    def __init__(self, speaks: bool) -> None:
        super().__init__()
        self.speaks, self.quiet, self.in_step = speaks, False, False
        self._began = self._last_line = time.monotonic()
        self._terminal = _on_terminal()
        self._bar: Any = None

    def say(self, message: str) -> None:
        """Write a message to stderr."""
        if self.speaks:
            print(f"mpiproj: {message}", file=sys.stderr, flush=True)

    def show(self, text: str) -> None:
        """Write a result to stdout. A reader that has had enough, like ``head``, is no fault."""
        self.close()
        if not self.speaks:
            return
        try:
            print(text.encode(errors="backslashreplace").decode(), flush=True)
        except BrokenPipeError:
            with open(os.devnull, "wb") as nowhere:  # Python flushes stdout again when it exits
                os.dup2(nowhere.fileno(), sys.stdout.fileno())

    def let_the_speaker_finish(self) -> None:
        """A launcher kills all ranks when one fails. Until MPI holds them in step, give rank 0 time to speak."""
        if not (self.speaks or self.in_step):
            time.sleep(_GRACE)

    def advance(self, label: str, done: float, total: float) -> None:
        now = time.monotonic()
        wait = float(os.environ.get("MPIPROJ_PROGRESS_SECONDS") or (2 if self._terminal else 30))
        if self.quiet or not self.speaks or now - self._last_line < wait:
            return
        if not self._terminal:
            self._last_line = now
            self.say(f"{label}: {done / total:.0%} after {now - self._began:.0f} s")
            return
        if self._bar is None or (self._bar.desc, self._bar.total) != (label, total):
            from tqdm import tqdm

            self.close()
            shape = "{desc}: {percentage:3.0f}%|{bar}| {remaining} left"
            self._bar = tqdm(
                desc=label, total=total, initial=done, leave=False, bar_format=shape, ncols=79, nrows=24
            )
        self._bar.update(done - self._bar.n)

    def close(self) -> None:
        """Take the progress bar away."""
        if self._bar is not None:
            self._bar.close()
            self._bar = None

    @contextlib.contextmanager
    def catching_signals(self) -> Iterator[None]:
        """Turn a signal into an error that the ranks share at their next meeting.

        A thread hears the signal, as Python runs no handler while the main thread is inside MPI or a kernel.
        """
        reader, writer = os.pipe()
        os.set_blocking(writer, False)
        done = threading.Event()
        caught = [number for number in _SIGNALS if signal.getsignal(number) != signal.SIG_IGN]
        handlers = {number: signal.signal(number, lambda *_: None) for number in caught}
        before = signal.set_wakeup_fd(writer)
        threading.Thread(target=self._await_signal, args=(reader, done), daemon=True).start()
        try:
            yield
        finally:
            done.set()
            signal.set_wakeup_fd(before)
            os.close(writer)
            for number, handler in handlers.items():
                signal.signal(number, signal.SIG_IGN if self.stop_reason else handler)

    def _await_signal(self, reader: int, done: threading.Event) -> None:
        with open(reader, "rb", buffering=0) as pipe:
            while (byte := pipe.read(1)) and byte[0] not in _SIGNALS:
                pass
            if not byte:
                return
            self.stop_reason = f"stopped by {signal.Signals(byte[0]).name}"
            self.discard_drafts()  # now, as a launcher may follow up with SIGKILL
            if not done.wait(_GRACE + (not self.speaks)):
                self.speaks = True
                self.say(f"error: {self.stop_reason}; {self.stakes}")
                self.discard_drafts()
                if self.in_step:
                    # A launcher may miss a plain exit and leave the other ranks waiting, but not a kill.
                    time.sleep(0.2)  # for it to pass the message on
                    os.kill(os.getpid(), signal.SIGKILL)
                os._exit(1)
