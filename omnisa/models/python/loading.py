"""Running a user's file, with its neighbouring modules imported afresh from disk."""

import contextlib
import dis
import functools
import importlib
import importlib.machinery
import sys
import sysconfig
import threading
import types
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from omnisa.files.text import decode, read_bytes
from omnisa.models.python.functions import codes_in
from omnisa.util.errors import InputError, RunError, at, unknown

_INSTALLED: list[str | Path] = [
    *(sysconfig.get_path(name) for name in ("stdlib", "platstdlib", "purelib", "platlib")),
    Path(__file__).parents[2],
]
_EXTENSION_SUFFIXES = (".so", ".pyd")
_lock = threading.RLock()
_loaded: dict[str, types.ModuleType] = {}  # users' modules that earlier files have imported


@functools.lru_cache(maxsize=1024)
def is_users_file(file: str) -> bool:
    """Whether a file is the user's own, and not part of Python or of an installed package."""
    path = Path(file)
    installed = any(
        folder.name in ("site-packages", "dist-packages") and any(folder.glob("*-info"))
        for folder in path.parents
    )
    built_in = file.startswith("<frozen") or any(map(path.is_relative_to, _INSTALLED))
    return not (installed or built_in)


def _file(module: Any) -> str:
    attributes = vars(module) if type(module) is types.ModuleType else {}
    if file := attributes.get("__file__"):
        return str(file)
    # A package without an `__init__.py`. Its own `__path__` would look for it anew.
    return next(iter(getattr(attributes.get("__path__"), "_path", ())), "")


def is_users(module: Any) -> bool:
    """Whether a module is the user's own Python source."""
    return (
        bool(file := _file(module))
        and is_users_file(file)
        and not file.endswith(_EXTENSION_SUFFIXES)
    )


def users_modules() -> dict[str, types.ModuleType]:
    """The imported modules of all the user's packages that have no compiled extension."""
    modules = sys.modules.copy()
    packages = {name for name in modules if "." not in name and not name.startswith("__")}
    packages = {name for name in packages if is_users(modules[name])}
    found = {name: module for name, module in modules.items() if name.partition(".")[0] in packages}
    compiled = {
        n.partition(".")[0] for n, m in found.items() if _file(m).endswith(_EXTENSION_SUFFIXES)
    }
    return {
        name: module for name, module in found.items() if name.partition(".")[0] not in compiled
    }


def imported_by(code: types.CodeType) -> Iterator[str]:
    """The modules that the code or its functions name in an `import`."""
    instructions = (one for part in codes_in(code) for one in dis.get_instructions(part))
    return (one.argval for one in instructions if one.opname == "IMPORT_NAME")


class _FromSource(importlib.machinery.SourceFileLoader):
    """A loader that skips the bytecode cache, which misses a same-size edit within a second."""

    def get_code(self, fullname: str) -> types.CodeType:
        return self.source_to_code(self.get_data(self.path), self.path)


class _Finder(importlib.machinery.PathFinder):
    @classmethod
    def find_spec(cls, fullname: str, path: Any = None, target: Any = None) -> Any:
        spec = super().find_spec(fullname, path, target)
        if spec and spec.origin and spec.origin.endswith(".py") and is_users_file(spec.origin):
            spec.loader = _FromSource(fullname, spec.origin)
            return spec
        return None


def _is_in(folder: Path, module: str) -> bool:
    top = folder / module.partition(".")[0]
    return bool(module) and (top.with_suffix(".py").is_file() or any(top.glob("*.py")))


@contextlib.contextmanager
def _importing_afresh(folder: Path) -> Iterator[None]:
    """Let imports re-read the user's modules. The calling script's own are restored after."""
    before = users_modules()
    preloaded = {n: m for n, m in before.items() if _loaded.get(n) is not m and _is_in(folder, n)}
    for name in [*preloaded, *(name for name in before if _loaded.get(name) is before[name])]:
        del sys.modules[name]
    sys.path.insert(0, str(folder))
    sys.meta_path.insert(sys.meta_path.index(importlib.machinery.PathFinder), _Finder)
    importlib.invalidate_caches()
    try:
        yield
    finally:
        sys.meta_path.remove(_Finder)
        sys.path.remove(str(folder))
        _loaded.update({n: m for n, m in users_modules().items() if before.get(n) is not m})
        # What this file did not import again, an earlier one may yet import within a function.
        sys.modules.update(before | sys.modules | preloaded)


def load_object(reference: str, folder: Path) -> Any:
    """Run the file in `file.py:name`, and return the object of that name."""
    file, _, name = reference.rpartition(":")
    if not file.endswith(".py"):
        raise InputError(f"{reference!r} should have the form file.py:name.")
    path = folder / file
    home = path.absolute().parent
    code = compile(decode(path, read_bytes(path)), path.absolute(), "exec", dont_inherit=True)
    module = types.ModuleType(f"omnisa_user_{path.stem}")
    module.__file__ = str(path.absolute())
    with _lock, _importing_afresh(home):
        # Registered only while it runs, so that its functions are pickled by value, not by name.
        sys.modules[module.__name__] = module
        try:
            exec(code, vars(module))
            for other in imported_by(code):  # a function may import one when it is called
                with contextlib.suppress(ImportError):
                    if other != path.stem and _is_in(home, other):
                        importlib.import_module(other)
        except SystemExit as error:
            raise RunError(
                f"{path} called sys.exit({error.code!r}) as it was read. Put the script's own "
                'work under if __name__ == "__main__".'
            ) from None
        finally:
            del sys.modules[module.__name__]
    if name not in vars(module):
        with at(path):
            raise unknown("name", name, (key for key in vars(module) if key[0] != "_"))
    return vars(module)[name]
