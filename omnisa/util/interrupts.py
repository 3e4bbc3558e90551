"""Stopping work: by Ctrl-C, by a flag from another thread, or when the parent process ends."""

import contextlib
import os
import signal
import threading
import time
from collections.abc import Iterator
from contextvars import ContextVar

POLL_SECONDS = 0.05  # between looks at whether the parent process is still there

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
    """A SIGINT handler that remembers Ctrl-C, which a bare `except` or compiled code could lose.

    Unless `at_once`, only a second Ctrl-C is raised where it arrives.
    """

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
    """Raise Ctrl-C by the end of the block at the latest. A program's own handler is left alone."""
    watch, previous = Watch(at_once), signal.getsignal(signal.SIGINT)
    ours = previous is signal.default_int_handler or isinstance(previous, Watch)
    if in_charge := ours and threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGINT, watch)
    try:
        yield watch
    finally:
        if in_charge:
            signal.signal(signal.SIGINT, previous)
        watch.check()


def end_with(parent: int) -> None:
    """Make this process end as soon as its parent does, even if the parent is killed."""

    def poll() -> None:
        while os.getppid() == parent:
            time.sleep(POLL_SECONDS)
        os._exit(1)

    threading.Thread(target=poll, daemon=True).start()
