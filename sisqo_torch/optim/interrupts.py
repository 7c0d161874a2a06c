"""Keeps Ctrl-C from landing where a step sets something up or puts it back."""

import signal
import threading
from types import FrameType
from typing import Any


class GuardedCleanup:
    """Holds back an interrupt that arrives in an `__enter__` or an `__exit__`, until `deliver` or its own exit.

    There it would leave a stand-in in a module, or a half-run context that rewinds the parameters when it is collected.
    """

    def __init__(self) -> None:
        self._handler: Any = None
        self.is_final = False  # what follows cannot be undone, so an interrupt waits for the end
        self._held: tuple[int, FrameType | None] | None = None

    def __enter__(self) -> "GuardedCleanup":
        handler = signal.getsignal(signal.SIGINT)
        if callable(handler) and threading.current_thread() is threading.main_thread():
            self._handler = handler
            signal.signal(signal.SIGINT, self._receive)
        return self

    def __exit__(self, *_: object) -> None:
        if self._handler is not None:
            signal.signal(signal.SIGINT, self._handler)
        self.is_final = False
        self.deliver()

    def deliver(self) -> None:
        if self._held is not None and not self.is_final:
            held, self._held = self._held, None
            self._handler(*held)

    def _receive(self, number: int, frame: FrameType | None) -> None:
        caller = frame
        while caller is not None and caller.f_code.co_name not in ("__enter__", "__exit__"):
            caller = caller.f_back
        if self.is_final or (caller is not None and self._held is None):  # a second one is for a step that hangs
            self._held = number, frame
        else:
            self._held = None
            self._handler(number, frame)
