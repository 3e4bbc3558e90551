"""The models and studies that are installed. Listing them imports nothing heavy."""

import ast
import tomllib
from importlib import metadata
from pathlib import Path

_PACKAGE = Path(__file__).parents[1]
_STUDIES = next(
    (p for p in (_PACKAGE / "studies", _PACKAGE.parent / "studies") if p.is_dir()), _PACKAGE
)


def models() -> dict[str, Path]:
    """A built-in model is a model file, or a module whose `build` takes a family's options."""
    return {path.stem: path for path in sorted((_PACKAGE / "models/builtin").glob("[!_]*.*"))}


def plugins() -> dict[str, metadata.EntryPoint]:
    """The models of other packages."""
    entries, built_in = metadata.entry_points(group="omnisa.models"), models()
    return {entry.name: entry for entry in entries if entry.name not in built_in}


def studies() -> dict[str, Path]:
    return {path.stem: path for path in sorted(_STUDIES.glob("*.toml"), key=lambda p: p.stem)}


def about(path: Path) -> str:
    """A model's description, a study's title, or the first line of a module's docstring."""
    text = path.read_text("utf-8")
    if path.suffix == ".py":
        return (ast.get_docstring(ast.parse(text)) or "").partition("\n")[0].rstrip(".")
    fields = tomllib.loads(text)
    return fields.get("description") or fields.get("title", "")
