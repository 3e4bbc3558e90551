import io
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from pytest import approx

import omnisa

STUDY = 'model = "sbomn3"\noutputs = ["shannon"]\n'


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (STUDY + "sead = 1", "Did you mean 'seed'"),
        (STUDY + "[method]\nsampels = 8", "method: unknown key 'sampels'. Did you mean 'samples'"),
        (STUDY + 'method = "sobel"', "Did you mean 'sobol'"),
        (STUDY.replace("sbomn3", "sbonm3"), "Did you mean 'sbomn3'"),
        (STUDY.replace("shannon", "shanon"), "Did you mean 'shannon'"),
        (
            STUDY.replace('"shannon"', '{ name = "persistence", treshold = 1 }'),
            "Did you mean 'threshold'",
        ),
        (STUDY.replace('"shannon"', '{ name = "r", formula = "y2/yy1" }'), "Did you mean 'y1'"),
        (STUDY.replace('"shannon"', '"size", "size_y1"'), "two columns"),
        (STUDY + 'vary = ["K"]', "Did you mean 'k'"),
        (STUDY + "[parameters]\ncc1 = 0.1", "Did you mean 'c1'"),
        (STUDY + "[parameters]\nk = [50, 10]", "low (50) must be below high (10)"),
        (STUDY + "[parameters]\nk = [-5, 10]", "leaves the domain (0, inf)"),
        (STUDY + "[parameters]\nk = nan", "finite"),
        (
            STUDY + '[parameters]\nk = { distribution = "loguniform", low = 0, high = 1 }',
            "greater than 0",
        ),
        (
            STUDY + '[parameters]\nk = { distribution = "lognormal", mean = 5, sd = 1 }',
            "Did you mean 'median'",
        ),
        (STUDY + "method.samples = 1_000_000_000_000", "over the limit"),
        (STUDY + "seed = 1,5", "line 3"),
        (STUDY + "seed = -1", "seed"),
    ],
)
def test_a_mistake_is_named_before_any_work(shell, text, message):
    Path("s.toml").write_text(text)
    done = shell("run", "s.toml")
    assert (done.code, done.out) == (2, "")
    assert done.err.startswith("Error: s.toml: ") and message in done.err
    assert not Path("reports").exists()


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("run bareto", "Did you mean 'barreto'"),
        ("run barreto --jobs 0", "jobs"),
        ("run barreto --samples 3", "too few"),
        ("report nowhere", "does not exist"),
        ("evaluate sbomn3 --output size --set k=-1", "domain"),
        ("evaluate sbomn3 --output size --set k", "NAME=VALUE"),
        ("evaluate sbomn3 --output size --preset fig", "Did you mean 'fig2'"),
        ("evaluate sbomn3 --output y1", "Did you mean 'size_y1'"),
        ("evaluate missing.toml --output size", "no such file"),
        ("sweep sbomn3 --vary k=5:1:3 --output size", "LOW must be below"),
        ("simulate sbomn3 --introduce y3=900", "Choose a time"),
    ],
)
def test_mistakes_on_the_command_line(shell, line, message):
    done = shell(*line.split())
    assert done.code == 2 and message in done.err


@pytest.mark.slow
def test_from_init_to_a_report(shell):
    assert shell("init", "mine").code == 0
    done = shell("run", "mine/study.toml", "--out", "out", "--samples", 256)
    assert done.code == 0 and "shannon in plankton" in done.out
    headers = {path.name: path.read_text().split("\n")[0] for path in Path("out").glob("*.csv")}
    assert headers["indices.csv"] == "model,output,kind,factor,index,estimate,low,high"
    assert headers["by_type.csv"] == headers["by_level.csv"]
    assert headers["by_type.csv"].startswith("model,output,group,share,S1,ST,share_low")
    Path("mine/model.toml").write_text("edited")
    assert shell("init", "mine").code == 2
    assert Path("mine/model.toml").read_text() == "edited"


def test_evaluate_prints_all_digits(shell):
    Path("rows.csv").write_text("k,y1\n20,1\n30.000000000000004,2\n")
    done = shell(
        "evaluate",
        "sbomn3",
        "--inputs",
        "rows.csv",
        "--set",
        "c1=0.1",
        "--output",
        "regime",
        "--output",
        "shannon",
    )
    table = pd.read_csv(io.StringIO(done.out), converters={"k": float, "shannon": float})
    expected = omnisa.evaluate("sbomn3", table[["k", "y1", "c1"]], ["shannon"])
    assert list(table["k"]) == [20, 30.000000000000004] and set(table["c1"]) == {0.1}
    assert list(table["shannon"]) == list(expected["shannon"])
    assert list(table.columns[-3:]) == ["regime", "shannon", "shannon_reason"]


@pytest.mark.slow
def test_a_solver_failure_is_listed_and_exits_with_1(shell):
    Path("m.toml").write_text(
        'states.x = { initial = 1, rate = "sqrt(x - a) - x" }\nparameters.a = [0, 0.3]'
    )
    Path("s.toml").write_text('model = "m.toml"\noutputs = ["size"]\nmethod.samples = 32')
    done = shell("run", "s.toml", "--out", "out")
    assert done.code == 1 and "failed.csv" in done.err
    runs, failed = omnisa.load("out").runs(), pd.read_csv("out/failed.csv")
    assert list(failed["run"]) == list(runs["run"][runs["a"] > 0.25])


@pytest.mark.slow
def test_sweeps_and_trajectories_write_a_table_and_a_figure(shell):
    shell(
        "sweep",
        "polyphagy_competition",
        "--preset",
        "5a",
        "--vary",
        "c=0:1:5",
        "--output",
        "size",
        "--out",
        "o",
    )
    table = pd.read_csv("o/sweep.csv")
    assert list(table["max_size_x1"] > table["min_size_x1"]) == [True, True, False, False, True]
    shell(
        "sweep",
        "fixed_omnivory",
        "--vary",
        "rho=15:25:3",
        "--vary",
        "omega=0.1:0.5:2",
        "--output",
        "kappa",
        "--out",
        "o",
    )
    assert pd.read_csv("o/sweep.csv")["kappa"][4] == approx(0.034628614)
    assert "herbivore_extinct" in Path("o/sweep.csv").read_text("utf-8")
    figure = Path("o/sweep.svg").read_text("utf-8")
    assert all(words in figure for words in ("herbivore dies out", "ω (", ">κ<"))
    shell("simulate", "sbomn3", "--until", 300, "--out", "o")
    assert pd.read_csv("o/trajectory.csv")["y1"].iloc[-1] == approx(0.9857381)


def test_models_shows_the_list_and_one_in_full(shell):
    assert all(name in shell("models").out for name in ("sbomn4b", "lv_chain", "kappa-wide"))
    shown = shell("models", "fixed_omnivory").out
    assert all(
        part in shown for part in ("dr/dt = ", "uniform from 19 to 26", "preset fig1", "rho_crit")
    )


def test_help_loads_no_heavy_library():
    code = "import sys, omnisa.cli.app; exit('numpy' in sys.modules or 'pydantic' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
    assert all(getattr(omnisa, name).__name__ == name for name in omnisa.__all__)
