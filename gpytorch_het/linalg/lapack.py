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
    """Return the named routine as a C function, from the capsule that SciPy exports to Cython."""
    capsule = (cython_lapack.__pyx_capi__ | cython_blas.__pyx_capi__)[name]
    get_name_type = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)
    get_pointer_type = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    get_name = get_name_type(("PyCapsule_GetName", ctypes.pythonapi))
    get_pointer = get_pointer_type(("PyCapsule_GetPointer", ctypes.pythonapi))
    address = get_pointer(capsule, get_name(capsule))
    return ctypes.CFUNCTYPE(None)(address)


def _pointer(value: Any) -> Any:
    """Return an array, a flag or a number as the pointer that Fortran expects."""
    if isinstance(value, np.ndarray):
        if value.dtype != np.float64:
            raise TypeError(f"LAPACK was given {value.dtype}.")
        return ctypes.byref(ctypes.c_char.from_buffer(value.data))  # which checks the layout
    if isinstance(value, bytes):
        return value
    return ctypes.byref(ctypes.c_int(value) if isinstance(value, int) else ctypes.c_double(value))


def _call(name: str, *arguments: Any) -> None:
    """Call the named BLAS routine, with every argument passed by reference."""
    _routine(name)(*map(_pointer, arguments))


def _call_on_triangle(name: str, upper: Array) -> Array:
    """Apply the named LAPACK routine to an upper triangle in place, and return that array.

    Raises:
        numpy.linalg.LinAlgError: If the routine fails, or leaves a diagonal that is not finite.
    """
    info = ctypes.c_int()
    size = len(upper)
    if size:
        _routine(name)(*map(_pointer, (b"L", size, upper, size)), ctypes.byref(info))
    if info.value or not np.isfinite(upper.trace()):
        raise np.linalg.LinAlgError("The covariance matrix is not positive definite.")
    return upper


def factorize(upper: Array) -> Array:
    """Overwrite a symmetric matrix with U, and return it. The lower triangle is left as it is."""
    return _call_on_triangle("dpotrf", upper)


def invert(root: Array) -> Array:
    """Overwrite U with the upper triangle of (UᵀU)⁻¹, and return it."""
    return _call_on_triangle("dpotri", root)


def add_squares(upper: Array, rows: Array, factor: float = 1.0, transpose: bool = False) -> None:
    """Add ``factor * rows.T @ rows`` to an upper triangle, in place.

    With ``transpose``, the product is ``rows @ rows.T`` instead.
    """
    if not rows.size:
        return
    if transpose:
        size, rank = rows.shape
    else:
        rank, size = rows.shape
    flag = b"T" if transpose else b"N"
    _call("dsyrk", b"L", flag, size, rank, factor, rows, rows.shape[1], 1.0, upper, size)


def whiten_rows(root: Array, rows: Array) -> Array:
    """Overwrite ``rows``, ``(m, n)``, with ``rows U⁻¹``, and return it."""
    if rows.size:
        count, size = rows.shape
        _call("dtrsm", b"L", b"L", b"N", b"N", size, count, 1.0, root, size, rows, size)
    return rows


def whiten_columns(root: Array, columns: Array) -> Array:
    """Overwrite ``columns``, ``(n, m)``, with ``U⁻ᵀ columns``, and return it."""
    if columns.size:
        size, count = columns.shape
        _call("dtrsm", b"R", b"L", b"T", b"N", count, size, 1.0, root, size, columns, count)
    return columns
