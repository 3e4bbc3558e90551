"""The functions from outside that a kernel may call. An unknown one would end the process."""

import ctypes
import functools
import sys

import llvmlite.binding as llvm

FROM_C = ("sin", "cos", "pow", "atan", "erf", "floor", "fma", "sqrt", "memcpy", "memset")
STACK_PROBE = "__chkstk"
"""On Windows, a function with over 4 kB of its own calls this before it uses them."""


def on_windows() -> dict[str, str]:
    """The library that has each. LLVM looks only in those that happen to be loaded."""
    return dict.fromkeys(FROM_C, "ucrtbase") | {STACK_PROBE: "ntdll"}


@functools.cache
def make_known() -> None:
    for name, library in on_windows().items() if sys.platform == "win32" else ():
        address = ctypes.cast(getattr(ctypes.CDLL(library), name), ctypes.c_void_p).value
        llvm.add_symbol(name, address)
