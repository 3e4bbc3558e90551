"""A user's script that is killed leaves no worker."""

import signal
import subprocess
import sys

import psutil
import pytest

SCRIPT = """
import os, time
from omnisa.parallel.dispatch import Work, Workers

def compute(start, stop):
    os.write(1, b"%d\\n" % os.getpid())
    time.sleep(60 * compiled)

for compiled in (False, True):  # idle loky workers, and then busy forks
    if compiled:
        print("forks", flush=True)
    Workers(2).in_order([Work(compute, [range(4096 if compiled else 2)], 1, 1, compiled)])
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks")
def test_a_killed_script_leaves_no_worker():
    line = [sys.executable, "-c", SCRIPT]
    with subprocess.Popen(line, stdout=subprocess.PIPE, text=True) as script:
        try:
            pids = [int(text) for text in iter(script.stdout.readline, "forks\n")]
            pids += [int(script.stdout.readline()) for _ in range(2)]
            children = psutil.Process(script.pid).children(recursive=True)
        finally:
            script.send_signal(signal.SIGTERM)
        assert set(pids) <= {child.pid for child in children}
        script.communicate(timeout=20)  # the pipe stays open as long as any child lives
