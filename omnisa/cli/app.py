"""The command line: a thin layer over the Python interface.

Each command imports what it needs, so that `--help` need not wait for NumPy.
"""

import codecs
import io
import logging
import os
import re
import sys
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

import omnisa
from omnisa.cli import options as opt
from omnisa.report.encoding import SPELLED_OUT
from omnisa.util.errors import InputError, RunError, in_users_code, log
from omnisa.util.failures import Failure, has_code

app = typer.Typer(
    help="Global sensitivity analysis of food-web models. Try: omnisa run barreto",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _version(asked: bool) -> None:
    if asked:
        print(f"omnisa {omnisa.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, Option("--version", callback=_version, help="Show the version.")
    ] = False,
) -> None:
    pass


def _usual_folder(name: str) -> Path:
    return Path("reports", re.sub(r"[^\w.-]+", "_", name))


def _conclude(result: "omnisa.Result", folder: Path) -> None:
    from omnisa.report.terminal import print_findings
    from omnisa.report.text import solver_checks

    print_findings(result._manifest.title, result._findings, result.comparison)
    if agreement := solver_checks.agreement(result._manifest.subjects):
        print(f"\n{agreement}")
    print(f"\nReport: {folder / 'report.html'}")
    if count := sum(has_code(label, Failure.FAILED) for label in result.failed["reason"]):
        runs = "1 run" if count == 1 else f"{count:,} runs"
        raise RunError(f"the solver failed in {runs}; see {folder / 'failed.csv'}.")
    if result.summary["disagree"].any():
        raise RunError(f"some runs disagree when solved again; see {folder / 'disagreements.csv'}.")


@app.command()
def run(
    study: opt.Study,
    out: opt.Out = None,
    jobs: opt.Jobs = None,
    samples: opt.Samples = None,
    precision: Annotated[
        float | None, Option(help="Double the sample until no interval is wider.")
    ] = None,
    seed: opt.Seed = None,
    scheduler: Annotated[str | None, Option(metavar="ADDRESS", help="A Dask scheduler.")] = None,
) -> None:
    """Run a study, and write its tables and its report."""
    out = out or _usual_folder(Path(study).resolve().stem)
    options = {"jobs": jobs, "samples": samples, "seed": seed}
    _conclude(omnisa.run(study, out=out, precision=precision, scheduler=scheduler, **options), out)


@app.command()
def report(folder: opt.Folder) -> None:
    """Write the tables and the report again, from the stored runs."""
    result = omnisa.load(folder)
    result.save(folder)
    result._warn()
    _conclude(result, folder)


@app.command()
def check(
    subject: Annotated[str, Argument(metavar="STUDY_OR_MODEL", help="A file, or a built-in name.")],
    rows: Annotated[int, Option(help="How many random rows of each model.")] = 20,
    seed: opt.Seed = None,
    jobs: opt.Jobs = None,
) -> None:
    """Solve random rows with SciPy too, and compare."""
    from omnisa.report.terminal import print_check

    table = omnisa.check(subject, rows, seed=seed, jobs=jobs)
    if not print_check(table):
        raise typer.Exit(1)


@app.command()
def models(
    model: Annotated[str | None, Argument(help="A model to show in full.")] = None,
    save: Annotated[Path | None, Option(metavar="FILE", help="Write it as a model file.")] = None,
) -> None:
    """List the models and studies, or show one model."""
    if model and save:
        omnisa.load_model(model).save(save)
        print(f"Wrote {save}")
    elif model:
        from omnisa.report.terminal import print_model

        print_model(omnisa.load_model(model))
    elif save:
        raise InputError("--save needs a model. Name one.")
    else:
        _list_installed()


def _list_installed() -> None:
    from omnisa.report.console import plain_console, plain_table
    from omnisa.util import catalogue

    listed = [(name, omnisa.load_model(name).description) for name in catalogue.plugins()]
    listed += [(name, catalogue.about(path)) for name, path in catalogue.models().items()]
    studies = [(name, catalogue.about(path)) for name, path in catalogue.studies().items()]
    console = plain_console()
    console.print(plain_table(["model", "description"], listed))
    console.print("", plain_table(["bundled study", "title"], studies))


@app.command()
def evaluate(
    model: opt.Model,
    outputs: opt.Outputs = None,
    values: opt.Values = None,
    preset: opt.Preset = None,
    inputs: Annotated[Path | None, Option(metavar="ROWS.csv", help="A row for each run.")] = None,
    jobs: opt.Jobs = None,
    out: Annotated[
        Path | None, Option(metavar="FILE", help="Write here, not to the screen.")
    ] = None,
) -> None:
    """Print a model's outputs as CSV, for one set of values or for a table of them."""
    from omnisa.files.folder import Folder, to_csv

    if out:
        Folder(out.parent).check([out.name])
    table = omnisa.evaluate(
        model, inputs, outputs or (), preset=preset, values=opt.values(values), jobs=jobs
    )
    if out:
        Folder(out.parent).write({out.name: to_csv(table)})
    else:
        sys.stdout.buffer.write(to_csv(table).removeprefix(codecs.BOM_UTF8))


def _write(folder: Path, files: dict[str, bytes]) -> None:
    from omnisa.files.folder import Folder

    Folder(folder).write(files)
    print("Wrote", " and ".join(str(folder / name) for name in files))


@app.command()
def simulate(
    model: opt.Model,
    values: opt.Values = None,
    preset: opt.Preset = None,
    until: Annotated[
        float | None, Option(metavar="T", help="The last time; by default 500 after the start.")
    ] = None,
    introduce: Annotated[
        list[str] | None, Option(metavar="NAME=TIME", help="A species that arrives later.")
    ] = None,
    points: Annotated[int, Option(help="How many times to write.")] = 2001,
    out: opt.Out = None,
) -> None:
    """Follow one run: a CSV file, and a time series with a phase portrait."""
    from omnisa.files.folder import to_csv
    from omnisa.report.figures import model_figures, style

    loaded, arrivals = omnisa.load_model(model), opt.values(introduce, "--introduce", "TIME")
    path = omnisa.simulate(
        loaded, until, preset=preset, values=opt.values(values), introduce=arrivals, points=points
    )
    figure = model_figures.trajectory(loaded, preset, path)
    files = {"trajectory.csv": to_csv(path), "trajectory.svg": style.svg(figure)}
    _write(out or _usual_folder(loaded.name), files)


@app.command()
def sweep(
    model: opt.Model,
    vary: Annotated[list[str], Option(metavar="NAME=LOW:HIGH:STEPS", help="Once or twice.")],
    outputs: opt.Outputs = None,
    values: opt.Values = None,
    preset: opt.Preset = None,
    jobs: opt.Jobs = None,
    out: opt.Out = None,
) -> None:
    """Vary one parameter for curves, or two for a map."""
    from omnisa.files.folder import to_csv
    from omnisa.report.figures import model_figures, style

    loaded, axes = omnisa.load_model(model), opt.axes(vary)
    table = omnisa.sweep(
        loaded, axes, outputs or (), preset=preset, values=opt.values(values), jobs=jobs
    )
    figure = model_figures.sweep(loaded, preset, table, list(axes))
    _write(
        out or _usual_folder(loaded.name),
        {"sweep.csv": to_csv(table), "sweep.svg": style.svg(figure)},
    )


@app.command()
def init(folder: Annotated[Path, Argument(metavar="[DIR]")] = Path()) -> None:
    """Write a commented starter study and model, which run as they are."""
    starter = Path(__file__).parents[1] / "starter"
    _write(folder, {name: (starter / name).read_bytes() for name in ("study.toml", "model.toml")})
    print(f"Next: omnisa run {folder / 'study.toml'}")


@app.command()
def sample(
    study: opt.Study,
    out: Annotated[Path, Option(metavar="DIR", help="Where to write design.csv.")],
    samples: opt.Samples = None,
    seed: opt.Seed = None,
) -> None:
    """Write a design for an outside simulator."""
    design = omnisa.sample(study, out, samples=samples, seed=seed)
    print(f"Wrote {len(design):,} runs to {out / 'design.csv'}")
    print(f"Next, with a `run` column in your results: omnisa analyze {out} --results FILE")


@app.command(context_settings={"allow_extra_args": True})
def analyze(
    context: typer.Context,
    folder: opt.Folder,
    results: Annotated[
        Path | None, Option(metavar="FILE", help="The outputs of the design in DIR, or of --runs.")
    ] = None,
    runs: Annotated[Path | None, Option(metavar="TABLE", help="Runs that already exist.")] = None,
    outputs: Annotated[
        list[str] | None, Option("--output", metavar="NAME...", help="The outputs' columns there.")
    ] = None,
    parameters: Annotated[
        Path | None, Option(metavar="FILE", help="SALib's parameter file, for the inputs' names.")
    ] = None,
) -> None:
    """Analyse an outside simulator's results, or runs that already exist."""
    if runs and (outputs or not context.args):
        table, names = (runs, results) if results else runs, [*(outputs or ()), *context.args]
        _conclude(omnisa.analyze_runs(table, names, out=folder, parameters=parameters), folder)
    elif results and not (outputs or parameters or context.args):
        _conclude(omnisa.analyze(folder, results), folder)
    else:
        raise InputError(
            "give --results FILE for the design in DIR, or --runs TABLE --output NAME."
        )


def main() -> None:
    """Exit with 2 for bad input, and 1 for a run that could not finish."""
    # The matrices are small, and the cores are shared out by runs.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors=SPELLED_OUT)
    log.setLevel(logging.INFO)
    log.addHandler(logging.StreamHandler())
    try:
        app(prog_name="omnisa")
    except MemoryError:
        print(
            "Error: there is not enough memory. The runs so far are stored. Lower `samples` or "
            "--jobs, or run the same command where there is more.",
            file=sys.stderr,
        )
        sys.exit(1)
    except (InputError, RunError, OSError) as error:
        if isinstance(error, OSError) and in_users_code(error):
            raise
        remedy = (
            ". Mend that, and run the same command again." if isinstance(error, OSError) else ""
        )
        print(f"Error: {error}{remedy}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
