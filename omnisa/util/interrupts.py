"""Ctrl-C that cannot get lost: not in a model's bare `except`, nor in a call from compiled code."""

import contextlib
import os
import signal
import threading
import time
from collections.abc import Iterator
from contextvars import ContextVar

MOMENT = 0.05
"""In seconds, between looks at whether the parent process is still there."""
_cancelled: ContextVar[threading.Event | None] = ContextVar("cancelled", default=None)


@contextlib.contextmanager
def cancellable(flag: threading.Event) -> Iterator[None]:
    """Let another thread stop the work inside, by setting the flag. Threads get no signals."""
    token = _cancelled.set(flag)
    try:
        check_cancelled()
        yield
    finally:
        _cancelled.reset(token)


def check_cancelled() -> None:
    if (flag := _cancelled.get()) and flag.is_set():
        raise KeyboardInterrupt


class Watch:
    def __init__(self, at_once: bool) -> None:
        self.at_once, self.pressed = at_once, False

    def __call__(self, *_: object) -> None:
        again, self.pressed = self.pressed, True
        if self.at_once or again:
            raise KeyboardInterrupt

    def check(self) -> None:
        check_cancelled()
        if self.pressed:
            raise KeyboardInterrupt


@contextlib.contextmanager
def watching(at_once: bool = True) -> Iterator[Watch]:
    """Ctrl-C is raised at the end of this at the latest. A program's own handler is left alone."""
    watch, usual = Watch(at_once), signal.getsignal(signal.SIGINT)
    ours = usual is signal.default_int_handler or isinstance(usual, Watch)
    if in_charge := ours and threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGINT, watch)
    try:
        yield watch
    finally:
        if in_charge:
            signal.signal(signal.SIGINT, usual)
        watch.check()


def end_with(parent: int) -> None:
    """From now on, this process ends as soon as that one does, even if that is killed."""

    def look() -> None:
        while os.getppid() == parent:
            time.sleep(MOMENT)
        os._exit(1)

    threading.Thread(target=look, daemon=True).start()
