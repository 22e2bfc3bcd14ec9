"""Progress as a plain callback, which is also how work is cancelled."""

from collections.abc import Callable

Progress = Callable[[float, str], None]
"""Takes the share done (0 to 1) and what is happening. May raise `Cancelled`."""


def silent(done: float, message: str) -> None:
    """Report nothing."""


def portion(progress: Progress, start: float, stop: float) -> Progress:
    """A callback for a sub-task that fills `start` to `stop` of the whole."""
    return lambda done, message: progress(start + done * (stop - start), message)
