"""Compile det's kernels now, for a container's image or a shared install, so that no later call waits for that."""

import argparse
import importlib
import logging
import os
import pkgutil
import sys
import warnings
from typing import Any

logger = logging.getLogger("det")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """It takes none of its own."""


def run(arguments: argparse.Namespace) -> None:
    """Run each kind of work on a tiny input. numba keeps what it compiles for that."""
    from .examples import EXAMPLES

    found = kernels()
    folders = [kernel.stats.cache_path for kernel in found.values()]
    if not found or None in folders:
        raise OSError(
            "Nothing that is compiled can be kept: numba is switched off, or can write to none of its folders. "
            "Run this as the owner of the install, or set NUMBA_CACHE_DIR to a writable folder."
        )
    for name, example in EXAMPLES.items():
        logger.info("Compiling for %s.", name)
        with warnings.catch_warnings(action="ignore"):  # nobody uses these results
            example()
    sys.stdout.write(f"Compiled {len(found)} kernels, which are kept under {os.path.commonpath(folders)}\n")


def kernels() -> dict[str, Any]:
    """Every kernel that Python calls, by its module and name."""
    from numba.extending import is_jitted

    core = importlib.import_module("det.core")
    modules = (importlib.import_module(each.name) for each in pkgutil.walk_packages(core.__path__, "det.core."))
    return {
        f"{value.__module__}.{value.py_func.__name__}": value
        for module in modules
        for value in vars(module).values()
        if is_jitted(value) and not value.targetoptions.get("no_cpython_wrapper")
    }
