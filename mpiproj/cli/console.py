"""The job's side of the terminal or log: messages, progress and signals."""

import contextlib
import logging
import os
import signal
import sys
import threading
import time
from collections.abc import Iterator
from typing import Any, BinaryIO, NoReturn

from mpiproj.cli.launcher import is_launcher, parent_of
from mpiproj.errors import printable
from mpiproj.parallel.progress import Watch

_SIGNAL_NAMES = ("SIGINT", "SIGTERM", "SIGHUP", "SIGQUIT", "SIGUSR1", "SIGUSR2", "SIGXCPU", "SIGALRM")
_SIGNALS = [getattr(signal, name) for name in _SIGNAL_NAMES if hasattr(signal, name)]
"""Those by which people and schedulers end a job."""

_GRACE = 3.0
"""Seconds that the ranks get to stop together, before each ends itself."""


def _on_terminal() -> bool:
    """Whether stderr ends at a terminal. A launcher gives its ranks pipes, so ask where its own goes."""
    on_terminal = sys.stderr.isatty()
    process = os.getppid()
    with contextlib.suppress(OSError):
        while is_launcher(process):
            on_terminal = os.readlink(f"/proc/{process}/fd/2").startswith(("/dev/pts/", "/dev/tty"))
            process = parent_of(process)
    return on_terminal


def _read_signal(pipe: BinaryIO) -> signal.Signals | None:
    """Wait for one of `_SIGNALS` on the wakeup pipe, which holds a byte for each. None if it is closed first."""
    while byte := pipe.read(1):
        if byte[0] in _SIGNALS:
            return signal.Signals(byte[0])
    return None


class Console(Watch):
    """Speaks on one rank only, so that each message appears once."""

    def __init__(self, speaks: bool) -> None:
        super().__init__()
        self.speaks = speaks
        self.quiet = False
        self.mpi_started = False
        self._start_time = time.monotonic()
        self._last_line_time = self._start_time
        self._on_terminal = _on_terminal()
        self._bar: Any = None

    def say(self, message: str) -> None:
        """Write a message to stderr."""
        if self.speaks:
            print(f"mpiproj: {printable(message)}", file=sys.stderr, flush=True)

    def tell(self, message: str) -> None:
        """`say` something that is no warning or error, unless the job is to be quiet."""
        if not self.quiet:
            self.say(message)

    @contextlib.contextmanager
    def telling_the_log(self) -> Iterator[None]:
        """Show what the library logs as the command's own messages."""
        handler = _Teller(self)
        logging.getLogger("mpiproj").addHandler(handler)
        try:
            yield
        finally:
            logging.getLogger("mpiproj").removeHandler(handler)

    def show(self, text: str) -> None:
        """Write a result to stdout. A reader that has had enough, like ``head``, is no fault."""
        self.close()
        if not self.speaks:
            return
        lines = map(printable, text.split("\n"))
        try:
            print("\n".join(lines), flush=True)
        except BrokenPipeError:
            with open(os.devnull, "wb") as nowhere:  # Python flushes stdout again when it exits
                os.dup2(nowhere.fileno(), sys.stdout.fileno())

    def let_the_speaker_finish(self) -> None:
        """A launcher kills all ranks when one fails. Until MPI holds them in step, give rank 0 time to speak."""
        if not (self.speaks or self.mpi_started):
            time.sleep(_GRACE)

    def advance(self, label: str, done: float, total: float) -> None:
        """Show progress once the job has run for a while: a bar on a terminal, and a line at times in a log."""
        now = time.monotonic()
        default_delay = 2 if self._on_terminal else 30
        delay = float(os.environ.get("MPIPROJ_PROGRESS_SECONDS") or default_delay)
        if self.quiet or not self.speaks or now - self._last_line_time < delay:
            return
        if self._on_terminal:
            self._draw_bar(label, done, total)
        else:
            self._last_line_time = now
            self.say(f"{label}: {done / total:.0%} after {now - self._start_time:.0f} s")

    def restart_progress(self) -> None:
        """Count the time that a job has run from now."""
        self._start_time = time.monotonic()
        self._last_line_time = self._start_time

    def _draw_bar(self, label: str, done: float, total: float) -> None:
        if self._bar is None or self._bar.desc != label or self._bar.total != total:
            from tqdm import tqdm

            self.close()
            self._bar = tqdm(
                desc=label,
                total=total,
                initial=done,
                leave=False,
                bar_format="{desc}: {percentage:3.0f}%|{bar}| {remaining} left",
                ncols=79,
                nrows=24,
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
        finished = threading.Event()
        old_handlers = {}
        for number in _SIGNALS:
            if signal.getsignal(number) != signal.SIG_IGN:  # what nohup has us ignore stays ignored
                # Python writes to the wakeup pipe only for a signal that has a handler, if only an idle one.
                old_handlers[number] = signal.signal(number, lambda *_: None)
        old_wakeup = signal.set_wakeup_fd(writer)
        threading.Thread(target=self._await_signal, args=(reader, finished), daemon=True).start()
        try:
            yield
        finally:
            finished.set()
            signal.set_wakeup_fd(old_wakeup)
            os.close(writer)
            for number, handler in old_handlers.items():
                # A job that is stopping already must not be cut short by a second signal.
                signal.signal(number, signal.SIG_IGN if self.stop_reason else handler)

    def _await_signal(self, reader: int, finished: threading.Event) -> None:
        """Ask the job to stop when a signal comes, and end the process if the job does not finish in time."""
        # The pipe stays open to the end, or a second signal would make Python complain that it cannot write.
        with open(reader, "rb", buffering=0) as pipe:
            received = _read_signal(pipe)
            if received is None:
                return
            self.stop_reason = f"stopped by {received.name}"
            self.discard_drafts()  # at once, as a launcher may follow up with SIGKILL
            # The speaker gives up first, and the launcher then ends the others before they repeat its message.
            patience = _GRACE if self.speaks else _GRACE + 1
            if not finished.wait(patience):
                self._end_process()

    def _end_process(self) -> NoReturn:
        self.speaks = True
        self.say(f"error: {self.stop_reason}; {self.stakes}")
        self.discard_drafts()
        if self.mpi_started:
            # A launcher may miss a plain exit and leave the other ranks waiting, but not a kill.
            time.sleep(0.2)  # for it to pass the message on
            os.kill(os.getpid(), signal.SIGKILL)
        os._exit(1)


class _Teller(logging.Handler):
    def __init__(self, console: Console) -> None:
        super().__init__()
        self.console = console

    def emit(self, record: logging.LogRecord) -> None:
        self.console.tell(record.getMessage().removeprefix("mpiproj is "))
