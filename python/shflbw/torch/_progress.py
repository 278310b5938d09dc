import contextlib
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator

from shflbw import _engine

Progress = Callable[[str, int, int], None]

_SECONDS_BETWEEN_LINES = 10


class Reporter:
    """Serves a call's `progress` argument. Quick work is silent."""

    def __init__(self, progress: bool | Progress) -> None:
        self._progress = progress
        self._shown_at = time.monotonic()

    def say(self, line: str) -> None:
        if self._progress:
            print(f"shflbw: {line}", file=sys.stderr, flush=True)
            self._shown_at = time.monotonic()

    def __call__(self, phase: str, done: int, total: int, line: str) -> None:
        if callable(self._progress):
            self._progress(phase, done, total)
        elif time.monotonic() - self._shown_at >= _SECONDS_BETWEEN_LINES:
            self.say(line)

    def counting(self, steps: range, phase: str = "steps of recovery") -> Callable[[int], None]:
        """A function of the steps that are done."""
        started = time.monotonic()

        def after_step(done: int) -> None:
            pace = (time.monotonic() - started) / (done - steps.start)
            left = _engine.format_duration(pace * (steps.stop - done))
            self(phase, done, steps.stop, f"{phase}: {done} of {steps.stop}, about {left} left")

        return after_step


@contextlib.contextmanager
def deferred_interrupt() -> Iterator[Callable[[], None]]:
    """The first Ctrl-C is raised only by the function that this gives, where the state is whole."""
    is_asked = False

    def note(number: int, frame: object) -> None:
        nonlocal is_asked
        if is_asked:
            raise KeyboardInterrupt
        is_asked = True

    def stop_if_asked() -> None:
        if is_asked:
            raise KeyboardInterrupt

    is_ours_to_handle = (
        threading.current_thread() is threading.main_thread()
        and signal.getsignal(signal.SIGINT) is signal.default_int_handler
    )
    if is_ours_to_handle:
        signal.signal(signal.SIGINT, note)
    try:
        yield stop_if_asked
    finally:
        if is_ours_to_handle:
            signal.signal(signal.SIGINT, signal.default_int_handler)
    stop_if_asked()
