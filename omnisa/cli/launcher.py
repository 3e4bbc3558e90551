"""The command's entry point. Where a user's Python code will run, a child process does the work.

No process can report its own crash. The parent outlives it, and names the parameter values.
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

MAX_STOP_SECONDS = 0.5  # in which a child that has had Ctrl-C from the terminal ends
GC_THRESHOLD = 100_000  # new objects between collections; Python's 700 slow the imports by a fifth
INTERRUPTED = 128 + signal.SIGINT  # the exit code after Ctrl-C
MAX_FILE_DEPTH = 2  # a study names a model, which names Python code


def _names_python(texts: Iterable[str], folder: Path, depth: int = 0) -> bool:
    """Whether the arguments, or the TOML files that they name, refer to a `file.py:name`."""
    for text in texts:
        if ".py:" in text:
            return True
        with contextlib.suppress(OSError, ValueError):
            path = folder / text / "study.toml" if (folder / text).is_dir() else folder / text
            if depth < MAX_FILE_DEPTH and path.suffix.lower() == ".toml":
                content = path.read_bytes().replace(b"\0", b"").decode(errors="replace")
                quoted = re.findall(r"""(?<=["'])[^"'\n]+(?=["'])""", content)
                if _names_python(quoted, path.parent, depth + 1):
                    return True
    return False


def _supervise() -> int:
    """Run the same command in a child process, report a crash, and return the exit code."""
    with tempfile.TemporaryDirectory(prefix="omnisa-", ignore_cleanup_errors=True) as logs:
        # -P keeps the working folder off the path, as it is for the installed command.
        safe = [] if sys.path[0] == str(Path.cwd()) else ["-P"]
        line = [sys.executable, *safe, "-m", "omnisa", *sys.argv[1:]]
        child = subprocess.Popen(line, env=os.environ | {crash_log.VARIABLE: logs})
        while child.returncode is None:
            try:
                child.wait()
            except KeyboardInterrupt:
                with contextlib.suppress(subprocess.TimeoutExpired, KeyboardInterrupt):
                    child.wait(MAX_STOP_SECONDS)
                if os.name == "posix":  # it may have come to this process alone
                    child.send_signal(signal.SIGINT)
        if (calls := crash_log.open_calls(logs)) and child.returncode != INTERRUPTED:
            print(f"Error: {crash_log.crash_report(calls[0])}", file=sys.stderr)
            return 1
    if child.returncode < 0:
        name = signal.Signals(-child.returncode).name
        print(f"Error: the work was ended by {name}. The runs so far are stored.", file=sys.stderr)
    return child.returncode if child.returncode >= 0 else 1


def main() -> None:
    if crash_log.VARIABLE in os.environ:
        end_with(os.getppid())
    elif _names_python(sys.argv[1:], Path()):
        sys.exit(_supervise())
    gc.set_threshold(GC_THRESHOLD)
    from omnisa.cli import app

    try:
        app.main()
    finally:
        gc.freeze()  # or Python would search all the libraries for garbage as it exits
