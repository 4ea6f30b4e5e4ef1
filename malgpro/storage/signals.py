"""Put off Ctrl-C and SIGTERM until a run is between two iterations."""

import signal
import threading
from types import FrameType
from typing import Any


class Deferral:
    """While held, a signal only sets `pending` to its number. A second Ctrl-C takes effect at once."""

    def __init__(self) -> None:
        self.pending = 0
        self._previous: dict[int, Any] = {}

    def hold(self) -> None:
        if threading.current_thread() is not threading.main_thread():
            return  # Python gives signals to the main thread alone.
        for number in (signal.SIGINT, signal.SIGTERM):
            # None is a handler installed from C, which could not be put back.
            if (handler := signal.getsignal(number)) not in (signal.SIG_IGN, None):
                self._previous[number] = handler
                signal.signal(number, self._note)

    def release(self) -> None:
        while self._previous:
            signal.signal(*self._previous.popitem())

    def deliver(self, number: int) -> None:
        """Do what the signal would have done. This returns only if the program's own handler does."""
        self.release()
        self.pending = 0
        if callable(handler := signal.getsignal(number)):
            handler(number, None)
        else:
            # The shell's status for death by this signal. Unlike that death, it lets logs flush.
            raise SystemExit(128 + number)

    def _note(self, number: int, frame: FrameType | None) -> None:
        if self.pending and number == signal.SIGINT:
            self.deliver(number)
        else:
            self.pending = number
