"""One way to compile kernels: serial, without the GIL, cached on disk where that is possible."""

import hashlib
import sys
import uuid
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from inspect import ismodule
from pathlib import Path
from typing import Any

import numba
import numpy as np

# Sums may be reordered so that loops vectorise; NaN and infinity keep their meaning.
_FAST_MATH = {"reassoc", "contract", "arcp", "nsz"}


def kernel(function: Callable[..., Any], **more: Any) -> Callable[..., Any]:
    """Compile `function` at its first call. Pass it one set of types only: each new set compiles again."""
    options: dict[str, Any] = {"nogil": True, "fastmath": _FAST_MATH, "error_model": "numpy", "no_cfunc_wrapper": True}
    # A call would reach one copy of a kernel just after compiling and another from the cache, which round differently.
    options["forceinline"] = True
    # numba keys its cache on the kernel's own file alone, and names the cache's files after the function.
    function.__qualname__ += f"_{_digest_of_imports(function.__globals__)}"
    try:
        compiled = numba.njit(cache=True, **options, **more)(function)
    except RuntimeError:  # no folder is writable
        compiled = numba.njit(**options, **more)(function)
    else:
        if hasattr(compiled, "stats"):  # not under NUMBA_DISABLE_JIT
            _adopt_installed(function, Path(compiled.stats.cache_path))
    return compiled


def inner_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """A kernel for other kernels alone, which compiles faster: Python cannot call it.

    To numba, a variable that starts as a constant is of another type, so pass it none.
    """
    return kernel(function, no_cpython_wrapper=True)


def _adopt_installed(function: Callable[..., Any], folder: Path) -> None:
    """Copy what `python -m det compile` left beside the source: numba reads no cache that it cannot write."""
    source = Path(function.__code__.co_filename)
    installed = source.with_name("__pycache__")
    if folder == installed:
        return
    # The index, .nbi, sorts after the code that it lists.
    for file in sorted(installed.glob(f"{source.stem}.{function.__qualname__}-*.nb[ci]")):
        own = folder / file.name
        draft = folder / f"{file.name}.{uuid.uuid4().hex}"
        with suppress(OSError):  # the kernel is then compiled
            if not own.exists() or own.stat().st_mtime < file.stat().st_mtime:
                draft.write_bytes(file.read_bytes())
                draft.replace(own)


def _digest_of_imports(names: dict[str, Any]) -> str:
    """A hash of all that a module's kernels can take in from other files: options, constants and compiled code."""
    digest = hashlib.sha256(_source(__name__))
    package = names["__name__"].partition(".")[0]
    seen = {names["__name__"]}
    waiting = [names]
    while waiting:
        for name, value in list(waiting.pop().items()):
            if _is_constant(value) and not name.startswith("__"):
                digest.update(repr((name, value.tolist() if isinstance(value, np.ndarray) else value)).encode())
            elif ismodule(value) or type(value).__module__.startswith("numba."):  # a kernel, or an intrinsic
                home = value.__name__ if ismodule(value) else value.__module__
                if home.partition(".")[0] == package and home not in seen:
                    seen.add(home)
                    digest.update(_source(home))
                    waiting.append(vars(sys.modules[home]))
    return digest.hexdigest()[:8]


def _is_constant(value: Any) -> bool:
    """Whether numba would freeze it into compiled code."""
    if isinstance(value, tuple):
        return all(map(_is_constant, value))
    return isinstance(value, int | float | str | np.number | np.ndarray)


@cache
def _source(module: str) -> bytes:
    path = sys.modules[module].__file__
    return b"" if path is None else Path(path).read_bytes()
