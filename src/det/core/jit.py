"""One way to compile kernels: serial, without the GIL, cached on disk where that is possible."""

import gc
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numba

# Sums may be reordered so that loops vectorise; NaN and infinity keep their meaning.
_FAST_MATH = {"reassoc", "contract", "arcp", "nsz"}


def kernel(function: Callable[..., Any], **more: Any) -> Callable[..., Any]:
    """Compile `function` at its first call. Pass it one set of types only: each new set compiles again."""
    options: dict[str, Any] = {"nogil": True, "fastmath": _FAST_MATH, "error_model": "numpy", "no_cfunc_wrapper": True}
    # A call would reach one copy of a kernel just after compiling and another from the cache, which round differently.
    options["forceinline"] = True
    try:
        compiled = numba.njit(cache=True, **options, **more)(function)
    except RuntimeError:  # no folder is writable
        compiled = numba.njit(**options, **more)(function)
    vars(compiled)["compile"] = _without_collection()(compiled.compile)
    return compiled


def inner_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """A kernel for other kernels alone, which compiles faster: Python cannot call it.

    To numba, a variable that starts as a constant is of another type, so pass it none.
    """
    return kernel(function, no_cpython_wrapper=True)


@contextmanager
def _without_collection() -> Iterator[None]:
    """Compiling makes so many objects that the search for garbage would take a tenth of its time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()
