import os
import sys
from types import SimpleNamespace

import pytest
from hypothesis import settings

from omnisa.cli import app
from omnisa.util.errors import log

# As the command does. The workers start later, and each has one core.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
settings.register_profile("quick", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("quick")


@pytest.fixture
def shell(tmp_path, monkeypatch, capsys):
    """The command line, in this process and in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def call(*arguments):
        monkeypatch.setattr(sys, "argv", ["omnisa", *map(str, arguments)])
        monkeypatch.setattr(log, "handlers", [])
        with pytest.raises(SystemExit) as stop:
            app.main()
        return SimpleNamespace(code=stop.value.code, **capsys.readouterr()._asdict())

    return call
