"""Finding a method by its name. Every subclass of `Method` registers by being defined."""

import inspect
from collections.abc import Mapping
from typing import Annotated, Any

from pydantic import BeforeValidator, SerializeAsAny

from omnisa.files.schema import is_built_in, subclasses, validate
from omnisa.methods.base import Method
from omnisa.methods.salib import BY_SALIB
from omnisa.util.errors import InputError, unknown


def methods() -> dict[str, type[Method]]:
    named = (kind for kind in subclasses(Method) if "name" in inspect.get_annotations(kind))
    names = {kind: kind.model_fields["name"] for kind in named}
    return {field.default: kind for kind, field in names.items() if not field.is_required()}


def load_method(given: Any) -> Method:
    """The method for a name, or for a table of options. The default is Sobol' indices."""
    if isinstance(given, Method):
        return given
    fields = {"name": given} if isinstance(given, str) else given
    if not isinstance(fields, Mapping):
        raise InputError(f"{given!r} is no method. Give a name, or a table with a `name`.")
    name = str(fields.get("name", "sobol"))
    if name.lower() not in methods():
        own = "A method of your own must be defined first, in the same Python process."
        raise InputError(f"{unknown('method', name, methods())} {own}")
    kind, fields = methods()[name.lower()], {**fields, "name": name.lower()}
    if str(fields.get("estimator")).lower() == "salib" and is_built_in(kind):
        if kind not in BY_SALIB:
            raise InputError(f'estimator = "salib" is for "sobol" and "morris", not for {name}.')
        kind, fields["estimator"] = BY_SALIB[kind], "salib"
    return validate(kind, fields)


AnyMethod = Annotated[SerializeAsAny[Method], BeforeValidator(load_method)]
