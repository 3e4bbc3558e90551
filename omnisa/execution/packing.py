"""Work as bytes, for workers that have omnisa but none of the user's files."""

import functools
import io
import marshal
import sys
import sysconfig
import types
from typing import Any

import cloudpickle

from omnisa.errors import InputError


def is_users(file: str) -> bool:
    """Whether a source file is the user's own, and not of Python or an installed package."""
    return not (file.startswith(sysconfig.get_path("stdlib")) or "-packages" in file)


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, thing: Any) -> Any:
        if isinstance(thing, types.CodeType):  # cloudpickle would drop the file from tracebacks
            return marshal.loads, (marshal.dumps(thing),)
        return super().reducer_override(thing)


def pack(compute: Any) -> bytes:
    """Bytes also keep Dask from scattering the work: scattered data dies with its worker."""
    registered = cloudpickle.list_registry_pickle_by_value()
    own = [
        module
        for name, module in sys.modules.copy().items()
        if type(module) is types.ModuleType
        and name == module.__name__
        and name not in registered
        and not module.__package__
        and (file := getattr(module, "__file__", None) or "").endswith(".py")
        and is_users(file)
    ]
    buffer = io.BytesIO()
    try:
        for module in own:
            cloudpickle.register_pickle_by_value(module)
        _Pickler(buffer).dump(compute)
    except Exception as error:
        raise InputError(f"the model cannot be sent to workers ({error}). Use --jobs 1.") from None
    finally:
        for module in own:
            cloudpickle.unregister_pickle_by_value(module)
    return buffer.getvalue()


unpack = functools.lru_cache(maxsize=8)(cloudpickle.loads)
