"""Pickling work for workers that have omnisa, but none of the user's files."""

import functools
import io
import marshal
import pickle
import sys
import threading
import types
from typing import Any

import cloudpickle

from omnisa.models.python.loading import imported_by, is_users, users_modules
from omnisa.util.errors import InputError

IMPORT_ATTRIBUTES = ("__builtins__", "__loader__", "__spec__", "__path__")
_lock = threading.Lock()  # all threads share cloudpickle's list of the modules to send by value


def _fill(module: types.ModuleType, names: dict[str, Any]) -> None:
    vars(module).update(names)


class _Pickler(cloudpickle.Pickler):
    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.imported: set[str] = set()  # the packages that pickled functions import when called

    def reducer_override(self, thing: Any) -> Any:
        if isinstance(thing, types.CodeType):  # cloudpickle would drop the file from tracebacks
            self.imported |= {name.partition(".")[0] for name in imported_by(thing)}
            return marshal.loads, (marshal.dumps(thing),)
        if isinstance(thing, types.ModuleType) and is_users(thing):
            # Filled once it exists, since a package and its modules refer to each other.
            names = {k: x for k, x in vars(thing).items() if k not in IMPORT_ATTRIBUTES}
            names |= {"__path__": []} if hasattr(thing, "__path__") else {}
            return types.ModuleType, (thing.__name__,), names, None, None, _fill
        return super().reducer_override(thing)


def pack(compute: Any) -> bytes:
    """Pickle with the user's modules. As bytes it is not scattered, to die with a Dask worker."""
    buffer, modules = io.BytesIO(), users_modules()
    with _lock:
        registered = cloudpickle.list_registry_pickle_by_value()
        own = [m for name, m in modules.items() if name == m.__name__ and name not in registered]
        try:
            for module in own:
                cloudpickle.register_pickle_by_value(module)
            pickler, sent = _Pickler(buffer), set[str]()
            pickler.dump(compute)
            while more := {n for n in modules if n.partition(".")[0] in pickler.imported} - sent:
                pickler.dump({name: modules[name] for name in more})
                sent |= more
        except Exception as error:
            message = f"the model cannot be sent to workers ({error}). Use --jobs 1."
            raise InputError(message) from None
        finally:
            for module in own:
                cloudpickle.unregister_pickle_by_value(module)
    return buffer.getvalue()


@functools.lru_cache(maxsize=8)
def _unpacked(packed: bytes) -> tuple[Any, dict[str, types.ModuleType]]:
    reader = pickle.Unpickler(buffer := io.BytesIO(packed))
    compute, modules = reader.load(), dict[str, types.ModuleType]()
    while buffer.tell() < len(packed):
        modules |= reader.load()
    return compute, modules


def unpack(packed: bytes) -> Any:
    compute, modules = _unpacked(packed)
    sys.modules.update(modules)
    return compute
