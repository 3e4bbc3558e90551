"""Ctrl-C that cannot get lost: not in a model's bare `except`, nor in a call from compiled code."""

import contextlib
import signal
import threading
from collections.abc import Iterator


class Watch:
    def __init__(self, at_once: bool) -> None:
        self.at_once, self.pressed = at_once, False

    def __call__(self, *_: object) -> None:
        again, self.pressed = self.pressed, True
        if self.at_once or again:
            raise KeyboardInterrupt

    def check(self) -> None:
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
