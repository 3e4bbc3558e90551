"""omnisa beside the user's own settings, threads and programs."""

import codecs
import io
import os
import re
import subprocess
import sys
import warnings
import zipfile
from concurrent.futures import ThreadPoolExecutor

import llvmlite.binding as llvm
import matplotlib as mpl
import openpyxl
import pandas as pd
import pytest
from helpers import model, study
from hypothesis import given
from hypothesis import strategies as st

import omnisa
from omnisa.dynamics.kernels import codegen, symbols
from omnisa.dynamics.systems.prepare import prepare
from omnisa.files.folder import to_csv
from omnisa.files.tables import read_table
from omnisa.report.encoding import SPELLED_OUT


@pytest.mark.slow
def test_threads_and_the_users_settings_change_no_report(tmp_path):
    def report(name):
        given = model({"x": "a - x"}, a=[1, 2])
        omnisa.run({"model": given, "outputs": "size"}, out=tmp_path / name, samples=32)
        return (tmp_path / name / "report.html").read_bytes()

    expected, filters = report("alone"), warnings.filters.copy()
    with mpl.rc_context({"text.usetex": True, "font.size": 30, "savefig.bbox": "tight"}):
        before = dict(dict.items(mpl.rcParams))
        with ThreadPoolExecutor(2) as threads:
            assert set(threads.map(report, "ab")) == {expected}
        omnisa.run(study(), samples=16).plot().savefig(tmp_path / "mine.png")
        assert dict(dict.items(mpl.rcParams)) == before
    assert warnings.filters == filters


DRAWING = """
import sys
import matplotlib as mpl
import omnisa, omnisa.cli.app, omnisa.report.terminal

{choice}
mpl.rcParams["font.size"] = 30
before = dict(dict.items(mpl.rcParams))  # reading the backend as usual would choose one
model = omnisa.Model(function=lambda a, b: a * b, parameters=dict.fromkeys("ab", (0, 1)))
result = omnisa.run(dict(model=model, method=dict(samples=16, second_order=True)), jobs=1)
assert repr(result) and "seaborn" not in sys.modules
import omnisa.report.page
assert "seaborn" in sys.modules

from omnisa.report.figures import index_figures, model_figures, run_figures, style
(finding,), grid = result._findings, dict.fromkeys("ab", [0, 1])
style.svg(index_figures.pairs(finding))
style.svg(run_figures.distribution([finding]))
style.svg(model_figures.sweep(model, None, omnisa.sweep(model, grid, jobs=1), list(grid)))
assert dict(dict.items(mpl.rcParams)) == before
assert not sys.modules["matplotlib.pyplot"].get_fignums()
"""


@pytest.mark.slow
@pytest.mark.parametrize("choice", ["", "mpl.use('pdf')"])
def test_seaborn_is_imported_only_to_draw_and_leaves_the_users_backend(choice):
    environment = {key: value for key, value in os.environ.items() if key != "MPLBACKEND"}
    script = DRAWING.format(choice=choice)
    subprocess.run([sys.executable, "-c", script], env=environment, check=True)


def test_a_workbook_that_states_its_size_as_one_cell(tmp_path):
    book = openpyxl.Workbook()
    for row in (["name", "low"], ["a", 1.125], ["b", "2,5"]):
        book.active.append(row)
    book.save(content := io.BytesIO())
    with zipfile.ZipFile(content) as old, zipfile.ZipFile(tmp_path / "t.xlsx", "w") as new:
        for name in old.namelist():
            new.writestr(
                name, re.sub(b'dimension ref="[^"]*"', b'dimension ref="A1"', old.read(name))
            )
    assert list(read_table(tmp_path / "t.xlsx").numbers("low")) == [1.125, 2.5]


@given(
    st.lists(st.integers(-(10**10), 10**10).map(lambda n: n / 100), max_size=5),
    st.sampled_from([",.", ".,", " ,", "\u202f,", " .", "'."]),
    st.sampled_from(",;\t"),
    st.sampled_from([None, ["d", "g/m²"], ["[day]", "(1/day)"], ["", "%"]]),
)
def test_thousands_separators_and_units(tmp_path_factory, values, marks, delimiter, units):
    values = [1250.5, 1250, *values]
    texts = [f"{x:,}".translate(str.maketrans(",.", marks)) for x in values]
    rows = [["t", "x"], *filter(None, [units]), *([k, f'"{x}"'] for k, x in enumerate(texts))]
    path = tmp_path_factory.mktemp("t") / "t.csv"
    path.write_text("\n".join(delimiter.join(map(str, row)) for row in rows), "utf-8")
    assert list(read_table(path, ["t", "x"]).numbers("x")) == values


@pytest.mark.parametrize("first", ["a,lots,many", "a,1.2.3,x", ",12 g,"])
def test_a_faulty_first_row_is_no_row_of_units(tmp_path, first):
    (tmp_path / "t.csv").write_text(f"name,low,high\n{first}\nb,1,2\n")
    with pytest.raises(omnisa.InputError, match="line 2"):
        read_table(tmp_path / "t.csv").numbers("low")


@pytest.mark.parametrize("path", [r"C:\Users\me\p.csv", r"data\new.csv"])
def test_a_windows_path_gets_advice(tmp_path, path):
    (tmp_path / "s.toml").write_text(f'model = "sbomn3"\nparameters = "{path}"')
    with pytest.raises(omnisa.InputError, match="forward slashes"):
        omnisa.run(tmp_path / "s.toml")


def test_greek_names_in_a_code_page_and_in_excel():
    assert "α −0.084 é δ".encode("cp1252", SPELLED_OUT).decode("cp1252") == "alpha -0.084 é delta"
    content = to_csv(table := pd.DataFrame({"α": [1.5]}))
    assert content.startswith(codecs.BOM_UTF8) and pd.read_csv(io.BytesIO(content)).equals(table)
    assert to_csv(pd.DataFrame({"a": [1]})) == b"a\n1\n"


@pytest.mark.slow
@pytest.mark.parametrize("cpu", ["x86-64", "skylake"])
def test_all_that_a_large_kernel_calls_on_windows_is_made_known(cpu):
    terms = "sin(x{0})*cos(x{1}) + atan(x{1}) + erf(x{0}) + floor(x{1})**a + tanh(x{0})"
    rates = {f"x{i}": terms.format(i, (i + 1) % 3) for i in range(3)}
    module = codegen._module(prepare(model(rates, a=1.5).equations).program, codegen.LANES)
    module.triple = "x86_64-pc-windows-msvc-elf"
    llvm.initialize_all_targets(), llvm.initialize_all_asmprinters()
    machine = llvm.Target.from_triple(module.triple).create_target_machine(cpu, opt=1, jit=True)
    assembly = machine.emit_assembly(llvm.parse_assembly(str(module)))
    called = set(re.findall(r"(?:callq\s+|movabsq\s+\$)([A-Za-z_]\w*)", assembly))
    assert symbols.STACK_PROBE in called and called <= symbols.on_windows().keys()
