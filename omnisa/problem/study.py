"""The study file, validated."""

import os
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, PrivateAttr

from omnisa.equations.solver_settings import Settings
from omnisa.files.schema import Entry, Number, Whole, validate
from omnisa.files.text import read_toml
from omnisa.methods.base import Kind, Method
from omnisa.methods.registry import AnyMethod, load_method
from omnisa.outputs.base import Transform
from omnisa.store.manifest import Replay
from omnisa.util.catalogue import studies
from omnisa.util.errors import InputError, at, unknown

_FIRST_SAMPLES = 512  # where the doubling starts, if a study gives a precision and no samples


def _listed(given: Any) -> Any:
    return given if isinstance(given, list | tuple | None) else [given]


class Study(Entry):
    """A study. Its arguments are the keys of a study file."""

    title: str = ""
    model: Annotated[list[Any] | None, BeforeValidator(_listed)] = None
    preset: str | None = None
    outputs: Annotated[list[Any], BeforeValidator(_listed)] = []
    seed: Whole = Field(0, ge=0, lt=2**32)
    vary: Annotated[list[str] | None, BeforeValidator(_listed)] = None
    parameters: Any = {}
    correlations: list[tuple[str, str, Number]] = []
    method: AnyMethod = Field(default_factory=lambda: load_method("sobol"))
    factors: tuple[Kind, ...] | None = Field(None, min_length=1)
    transform: Transform | None = None
    solver: Settings = Settings()
    reference: Path | None = None
    replay: Replay | None = None

    _file: Path | None = PrivateAttr(None)

    @property
    def folder(self) -> Path:
        """The folder to which the study's paths are relative."""
        return self._file.parent if self._file else Path()

    @property
    def file(self) -> Path | None:
        return self._file

    def changed(self, samples: int | None, precision: float | None, seed: int | None) -> Self:
        """A copy in which each argument that is not None overrides the study's own."""
        fields = self.method.model_dump(exclude_unset=True)
        given = {"samples": samples, "precision": precision, "factors": self.factors}
        fields |= {key: value for key, value in given.items() if value is not None}
        if samples is not None and precision is None:
            fields.pop("precision", None)
        if fields.get("precision") and "samples" not in fields:
            fields["samples"] = min(_FIRST_SAMPLES, self.method.samples)
        method: Method = load_method(fields | {"name": self.method.name})
        seed = self.seed if seed is None else Study(seed=seed).seed
        return self.model_copy(update={"method": method, "seed": seed})

    def for_costly_runs(self) -> Self:
        """The study with a default Sobol' sample doubled to the usual precision, not fixed."""
        method, stated = self.method, self.method.model_fields_set
        if method.name != "sobol" or stated & {"samples", "precision", "max_samples"}:
            return self
        limited = method.model_copy(update={"max_samples": method.samples})
        return self.model_copy(update={"method": limited}).changed(
            None, method.usual_precision, None
        )


def load_study(study: Study | dict[str, Any] | str | os.PathLike[str]) -> Study:
    """Return the study for a path, a bundled study's name or a table."""
    if isinstance(study, Study | dict):
        return validate(Study, study)
    path = Path(study)
    if not path.is_file() and not path.suffix:
        if str(study) in studies():
            path = studies()[str(study)]
        elif (path / "study.toml").is_file():
            path /= "study.toml"
        else:
            raise unknown("study", str(study), [*studies(), *map(str, Path().glob("*.toml"))])
    fields = read_toml(path)
    with at(path):
        if "states" in fields:
            raise InputError(f'this is a model. Write a study with model = "{path.name}".')
        loaded = validate(Study, fields)
    loaded._file = path
    return loaded
