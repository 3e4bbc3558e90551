"""Each page's examples run from top to bottom in an empty folder.

A block with `file=NAME` is saved. The lines below a command must be in its output.
"""

import re
import shlex
from pathlib import Path

import pytest
from helpers import ROOT, command

import omnisa

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")), ROOT / "data/README.md"]
EXTENDING = ROOT / "docs/architecture.md"


def blocks(page):
    return re.findall(r"(?ms)^```([^\n]*)\n(.*?)^```", page.read_text("utf-8"))


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page) and page != EXTENDING], ids=lambda p: p.name
)
def test_the_examples_run(page, shell):
    names = {"__name__": "example"}
    for kind, text in blocks(page):
        if "file=" in kind:
            Path(kind.partition("file=")[2]).write_text(text, "utf-8")
        elif kind == "python":
            exec(text, names)
        elif kind == "console":
            for example in re.split(r"(?m)^\$ omnisa ", text)[1:]:
                line, *expected = example.splitlines()
                done = shell(*shlex.split(line))
                assert done.code == 0, done.err
                for shown in expected:
                    assert " ".join(shown.split()) in " ".join((done.out + done.err).split())


@pytest.mark.slow
def test_a_new_output_and_a_new_method_need_no_other_edit(tmp_path):
    # In a process of its own, since the classes register themselves for good.
    code = "".join(text for kind, text in blocks(EXTENDING) if kind == "python")
    (tmp_path / "sitecustomize.py").write_text(code, "utf-8")
    (tmp_path / "s.toml").write_text('model = "sbomn3"\noutputs = "dominance"\nmethod = "spearman"')
    done = command("run", "s.toml", "--out", "new", cwd=tmp_path, PYTHONPATH=str(tmp_path))
    assert done.returncode == 0, done.stderr
    assert "dominance,parameter,a3,spearman" in (tmp_path / "new/indices.csv").read_text()


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", target.read_text("utf-8"))
            assert anchor in [re.sub(r"[^\w ]", "", h).lower().replace(" ", "-") for h in headings]


def test_every_public_name_is_in_the_manual():
    page = (ROOT / "docs/python.md").read_text("utf-8")
    assert [name for name in omnisa.__all__ if f"`{name}" not in page] == []
