"""One way to compile kernels: serial, without the GIL, cached on disk where that is possible."""

from collections.abc import Callable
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
        return numba.njit(cache=True, **options, **more)(function)
    except RuntimeError:  # no folder is writable
        return numba.njit(**options, **more)(function)


def inner_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """A kernel for other kernels alone, which compiles faster: Python cannot call it.

    To numba, a variable that starts as a constant is of another type, so pass it none.
    """
    return kernel(function, no_cpython_wrapper=True)
