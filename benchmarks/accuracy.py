"""omnisa beside SciPy, on random rows of many models.

python benchmarks/accuracy.py classic [ROWS]            the models in benchmarks/models
python benchmarks/accuracy.py generated FIRST LAST [ROWS]    random models, by their seeds
python benchmarks/accuracy.py events FIRST LAST [ROWS]       those, with events and more outputs
python benchmarks/accuracy.py widened FIRST LAST [ROWS]      signed states, resets, forcing
python benchmarks/accuracy.py builtin [ROWS]
"""

import sys
from collections.abc import Iterable
from pathlib import Path

import pandas as pd
from generated import generate, generate_with_events
from widened import widened_study

import omnisa

CLASSIC = sorted(Path(__file__).with_name("models").glob("*.toml"))
BARRETO = ["sbpred3", "sbpred4", "sbomn3", "sbomn4", "sbomn4b"]


def compare(models: Iterable[object], rows: int) -> None:
    tables = []
    for model in models:
        tables.append(table := omnisa.check(model, rows).iloc[:, :4])
        print(table["model"][0], table["outcome"].value_counts().to_dict(), flush=True)
    table = pd.concat(tables)
    with pd.option_context("display.max_colwidth", None):
        print(
            table[~table["outcome"].isin(["agrees", "SciPy has no answer"])].to_string(index=False)
        )
    print(f"{len(tables)} models, {len(table):,} rows:", table["outcome"].value_counts().to_dict())


if __name__ == "__main__":
    match sys.argv[1:]:
        case ["classic", *rows]:
            compare(CLASSIC, int(*rows or [200]))
        case ["generated", first, last, *rows]:
            compare(map(generate, range(int(first), int(last))), int(*rows or [4]))
        case ["events", first, last, *rows]:
            compare(map(generate_with_events, range(int(first), int(last))), int(*rows or [2]))
        case ["widened", first, last, *rows]:
            compare(map(widened_study, range(int(first), int(last))), int(*rows or [2]))
        case ["builtin", *rows]:
            compare(omnisa.list_models(), int(*rows or [200]))
        case _:
            sys.exit(__doc__)
