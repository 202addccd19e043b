"""SciPy's BLAS and LAPACK, in place and without Python's global lock, so that threads can share.

SciPy's own wrappers hold that lock. Matrices are C-contiguous float64. A symmetric one is stored as
its upper triangle, and factorised as UᵀU: LAPACK reads the transpose, a lower triangle.
"""

import ctypes
import functools
from typing import Any

import numpy as np
from scipy.linalg import cython_blas, cython_lapack

from gpytorch_het.linalg.types import Array


@functools.cache
def _routine(name: str) -> Any:
    capsule = (cython_lapack.__pyx_capi__ | cython_blas.__pyx_capi__)[name]
    label = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(
        ("PyCapsule_GetName", ctypes.pythonapi)
    )(capsule)
    address = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
        ("PyCapsule_GetPointer", ctypes.pythonapi)
    )(capsule, label)
    return ctypes.CFUNCTYPE(None)(address)


def _pointer(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        if value.dtype != np.float64:
            raise TypeError(f"LAPACK was given {value.dtype}.")
        return ctypes.byref(ctypes.c_char.from_buffer(value.data))  # which checks the layout
    if isinstance(value, bytes):
        return value
    return ctypes.byref(ctypes.c_int(value) if isinstance(value, int) else ctypes.c_double(value))


def _call(name: str, *arguments: Any) -> None:
    _routine(name)(*map(_pointer, arguments))


def _on_triangle(name: str, upper: Array) -> Array:
    info, size = ctypes.c_int(), len(upper)
    if size:
        _routine(name)(*map(_pointer, (b"L", size, upper, size)), ctypes.byref(info))
    if info.value or not np.isfinite(upper.trace()):
        raise np.linalg.LinAlgError("The covariance matrix is not positive definite.")
    return upper


def factorise(upper: Array) -> Array:
    """Replace a symmetric matrix by U. The lower triangle is left as it is."""
    return _on_triangle("dpotrf", upper)


def invert(root: Array) -> Array:
    """Replace U by the upper triangle of (UᵀU)⁻¹."""
    return _on_triangle("dpotri", root)


def add_squares(upper: Array, rows: Array, factor: float = 1.0, across: bool = False) -> None:
    """Add ``factor`` times ``rows.T @ rows`` or, if ``across``, times ``rows @ rows.T``."""
    if rows.size:
        size, others = rows.shape if across else rows.shape[::-1]
        form = b"T" if across else b"N"
        _call("dsyrk", b"L", form, size, others, factor, rows, rows.shape[1], 1.0, upper, size)


def whiten_rows(root: Array, rows: Array) -> Array:
    """Replace ``rows``, ``(m, n)``, by ``rows U⁻¹``."""
    if rows.size:
        count, size = rows.shape
        _call("dtrsm", b"L", b"L", b"N", b"N", size, count, 1.0, root, size, rows, size)
    return rows


def whiten_columns(root: Array, columns: Array) -> Array:
    """Replace ``columns``, ``(n, m)``, by ``U⁻ᵀ columns``."""
    if columns.size:
        size, count = columns.shape
        _call("dtrsm", b"R", b"L", b"T", b"N", count, size, 1.0, root, size, columns, count)
    return columns
