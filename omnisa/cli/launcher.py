"""The command's entry. Where a user's Python code will run, a second process does the work.

Nothing within a process can report its own crash. This one outlives it, and names the values.
"""

import contextlib
import gc
import os
import re
import signal
import subprocess
import sys
import tempfile
from collections.abc import Iterable
from pathlib import Path

from omnisa.util import crash_log
from omnisa.util.interrupts import end_with

TO_STOP = 0.5
"""The seconds in which work that has had Ctrl-C from the terminal is sure to have ended."""
RARE_COLLECTIONS = 100_000
"""New objects between searches for garbage. Python's 700 add a fifth to the time of the imports."""
INTERRUPTED = 128 + signal.SIGINT
MOST_FILES = 2
"""A study names a model, which names Python code."""


def _names_python(texts: Iterable[str], folder: Path, depth: int = 0) -> bool:
    for text in texts:
        if ".py:" in text:
            return True
        with contextlib.suppress(OSError, ValueError):
            path = folder / text / "study.toml" if (folder / text).is_dir() else folder / text
            if depth < MOST_FILES and path.suffix.lower() == ".toml":
                content = path.read_bytes().replace(b"\0", b"").decode(errors="replace")
                quoted = re.findall(r"""(?<=["'])[^"'\n]+(?=["'])""", content)
                if _names_python(quoted, path.parent, depth + 1):
                    return True
    return False


def _supervise() -> int:
    with tempfile.TemporaryDirectory(prefix="omnisa-", ignore_cleanup_errors=True) as notes:
        # -P keeps the working folder off the path, as it is for the installed command.
        safe = [] if sys.path[0] == str(Path.cwd()) else ["-P"]
        line = [sys.executable, *safe, "-m", "omnisa", *sys.argv[1:]]
        worker = subprocess.Popen(line, env=os.environ | {crash_log.VARIABLE: notes})
        while worker.returncode is None:
            try:
                worker.wait()
            except KeyboardInterrupt:
                with contextlib.suppress(subprocess.TimeoutExpired, KeyboardInterrupt):
                    worker.wait(TO_STOP)
                if os.name == "posix":  # it may have come to this process alone
                    worker.send_signal(signal.SIGINT)
        if (calls := crash_log.open_calls(notes)) and worker.returncode != INTERRUPTED:
            print(f"Error: {crash_log.crash_report(calls[0])}", file=sys.stderr)
            return 1
    if worker.returncode < 0:
        name = signal.Signals(-worker.returncode).name
        print(f"Error: the work was ended by {name}. The runs so far are stored.", file=sys.stderr)
    return worker.returncode if worker.returncode >= 0 else 1


def main() -> None:
    if crash_log.VARIABLE in os.environ:
        end_with(os.getppid())
    elif _names_python(sys.argv[1:], Path()):
        sys.exit(_supervise())
    gc.set_threshold(RARE_COLLECTIONS)
    from omnisa.cli import app

    try:
        app.main()
    finally:
        gc.freeze()  # or Python would search all the libraries for garbage as it exits
