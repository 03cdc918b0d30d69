"""LAPACK routines that NumPy lacks, and during which SciPy's wrappers would hold the GIL and stop other threads."""

import ctypes
from collections.abc import Callable
from functools import cache

import numpy as np
from numba.extending import get_cython_function_address


def solve_positive(matrix: np.ndarray, right: np.ndarray) -> np.ndarray:
    """matrix⁻¹ right, for a positive definite matrix."""
    return _solve("dposv", [b"L"], matrix, right)


def solve_lower(lower: np.ndarray, right: np.ndarray, *, transposed: bool = False) -> np.ndarray:
    """lower⁻¹ right, or lower⁻ᵀ right, for a lower triangular matrix."""
    return _solve("dtrtrs", [b"L", b"T" if transposed else b"N", b"N"], lower, right)


def tridiagonal(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The diagonal, and the one beside it, of a symmetric matrix after reflections that leave its last axis alone.

    Only the upper triangle is read.
    """
    size = len(matrix)
    diagonal, beside, factors, work = np.empty(size), np.empty(size), np.empty(size), np.empty(32 * size)
    _run("dsytrd", b"U", size, _by_column(matrix), size, diagonal, beside, factors, work, len(work))
    return diagonal, beside[:-1]


def _solve(name: str, flags: list[bytes], matrix: np.ndarray, right: np.ndarray) -> np.ndarray:
    size, solution = len(right), _by_column(right)
    if matrix.shape != (size, size):
        raise ValueError(f"A matrix of shape {matrix.shape} cannot be solved for {size} rows.")
    _run(name, *flags, size, solution.size // size, _by_column(matrix), size, solution, size)
    return solution


def _by_column(array: np.ndarray) -> np.ndarray:
    return np.array(array, np.float64, order="F")


def _run(name: str, *arguments: bytes | int | np.ndarray) -> None:
    status = ctypes.c_int64()
    pointers = (
        each.ctypes.data if isinstance(each, np.ndarray) else each if isinstance(each, bytes) else _integer(each)
        for each in arguments
    )
    _routine(name, len(arguments) + 1)(*pointers, ctypes.byref(status))
    if status.value:
        raise np.linalg.LinAlgError(f"A matrix is singular, or not positive definite: {name} gave {status.value}.")


def _integer(value: int) -> object:
    # SciPy can be built for integers of 32 or 64 bits. On numba's processors, the low half comes first and suits both.
    return ctypes.byref(ctypes.c_int64(value))


@cache
def _routine(name: str, n_arguments: int) -> Callable[..., None]:
    address = get_cython_function_address("scipy.linalg.cython_lapack", name)
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * n_arguments)(address)
