"""How a caller follows a job, and stops it. The command needs this before NumPy may be imported."""

import contextlib
import os

from mpiproj.errors import StoppedError


class Watch:
    """Hears of a job's progress and its unfinished files. This one shows nothing."""

    def __init__(self) -> None:
        self.stop_reason: str | None = None
        self.stakes = "nothing was written"
        """What stopping now means for the user's files."""
        self.drafts: set[str] = set()

    def advance(self, label: str, done: float, total: float) -> None:
        """Hear that `done` of `total` units of a step are finished."""

    def silent(self) -> "Watch":
        """A watch that stops when this one does, and shows no progress."""
        watch = Watch()
        watch.poll = self.poll  # type: ignore[method-assign]
        watch.drafts = self.drafts
        return watch

    def poll(self) -> None:
        """Raise if the job has been asked to stop."""
        if self.stop_reason:
            raise StoppedError(f"{self.stop_reason}; {self.stakes}")

    def discard_drafts(self) -> None:
        """Remove the unfinished files. Any thread may call this."""
        for path in list(self.drafts):
            with contextlib.suppress(OSError):
                os.unlink(path)
