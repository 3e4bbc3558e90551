"""Machine code for many runs at a time, and its cache. Only this folder imports numba or LLVM."""
