"""SciPy's BLAS and LAPACK, in place and without Python's global lock, so that threads can share.

SciPy's own wrappers hold that lock, so they serve only where a routine cannot be called directly.
Matrices are C-contiguous float64, and only those that are overwritten need be writable. A symmetric
one is stored as its upper triangle, and factorised as UᵀU: LAPACK reads the transpose, a lower
triangle.
"""

import ctypes
import functools
import importlib
import math
import re
from typing import Any

import numpy as np
import scipy.linalg

from gpytorch_het.linalg.types import Array

# The module that exports each routine to Cython, and the C types that its arguments must point to.
_PROTOTYPES = {
    "dpotrf": ("cython_lapack", "char int double int int"),
    "dtrtri": ("cython_lapack", "char char int double int int"),
    "dlauum": ("cython_lapack", "char int double int int"),
    "dsyrk": ("cython_blas", "char char int int double double int double double int"),
    "dtrsm": ("cython_blas", "char char char char int int double double int double int"),
}


@functools.cache
def _routine(name: str) -> Any:
    """Return the named routine as a C function, from the capsule that SciPy exports to Cython.

    It is None if there is no capsule, or if that has other types, such as 64-bit integers.
    """
    module, types = _PROTOTYPES[name]
    get_name_type = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)
    get_pointer_type = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    try:
        capsule = importlib.import_module(f"scipy.linalg.{module}").__pyx_capi__[name]
        signature = get_name_type(("PyCapsule_GetName", ctypes.pythonapi))(capsule) or b""
    except (ImportError, AttributeError, KeyError, ValueError):
        return None
    # Cython names a capsule by its C signature, in which SciPy's alias of double is `d`.
    declared = re.sub(r"__pyx_t_\w+_d\b", "double", signature.decode())
    if declared != f"void ({', '.join(f'{kind} *' for kind in types.split())})":
        return None
    address = get_pointer_type(("PyCapsule_GetPointer", ctypes.pythonapi))(capsule, signature)
    return ctypes.CFUNCTYPE(None)(address)


def _check(target: Array, shape: tuple[int, int], *others: Array) -> None:
    """Raise unless LAPACK can overwrite ``target`` as a matrix of this shape, and read the rest."""
    for matrix in (target, *others):
        if matrix.dtype != np.float64 or not matrix.flags.c_contiguous:
            raise TypeError("LAPACK needs C-contiguous float64 matrices.")
    if target.shape != shape or not target.flags.writeable:
        raise ValueError(f"LAPACK needs a writable matrix of shape {shape} for its result.")


def _pointer(value: Any) -> Any:
    """Return an array, a flag or a number as the pointer that Fortran expects."""
    if isinstance(value, np.ndarray):
        if value.flags.writeable:  # this is the quicker way
            return ctypes.byref(ctypes.c_char.from_buffer(value.data))
        return ctypes.c_void_p(value.ctypes.data)
    if isinstance(value, bytes):
        return value
    return ctypes.byref(ctypes.c_int(value) if isinstance(value, int) else ctypes.c_double(value))


def _call_on_triangle(name: str, upper: Array, *flags: bytes, **wrapper_options: bool) -> Array:
    """Apply the named LAPACK routine to an upper triangle in place, and return that array.

    ``flags`` are the routine's arguments between the choice of triangle and the size.

    Raises:
        numpy.linalg.LinAlgError: If the routine fails, or leaves a diagonal that is not finite.
    """
    size = len(upper)
    if size == 0:
        return upper
    _check(upper, (size, size))
    if routine := _routine(name):
        info, order = ctypes.c_int(), _pointer(size)
        routine(b"L", *flags, order, _pointer(upper), order, ctypes.byref(info))
        failure = info.value
    else:
        wrapper = getattr(scipy.linalg.lapack, name)
        upper.T[:], failure = wrapper(upper.T, lower=True, **wrapper_options)
    if failure or not math.isfinite(upper.trace()):
        raise np.linalg.LinAlgError("The covariance matrix is not positive definite.")
    return upper


def factorize(upper: Array) -> Array:
    """Overwrite a symmetric matrix with U, and return it. The lower triangle is left as it is."""
    return _call_on_triangle("dpotrf", upper, clean=False, overwrite_a=True)


def invert_root(root: Array) -> Array:
    """Overwrite U with U⁻¹, and return it."""
    return _call_on_triangle("dtrtri", root, b"N", overwrite_c=True)


def times_transpose(upper: Array) -> Array:
    """Overwrite a triangle T with the upper triangle of TTᵀ, and return it. U⁻¹ gives (UᵀU)⁻¹."""
    return _call_on_triangle("dlauum", upper, overwrite_c=True)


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
    _check(upper, (size, size), rows)
    if routine := _routine("dsyrk"):
        flag = b"T" if transpose else b"N"
        arguments = (b"L", flag, size, rank, float(factor), rows, rows.shape[1], 1.0, upper, size)
        routine(*map(_pointer, arguments))
    else:
        upper.T[:] = scipy.linalg.blas.dsyrk(
            factor, rows.T, beta=1.0, c=upper.T, trans=transpose, lower=True, overwrite_c=True
        )


def _whiten(root: Array, matrix: Array, by_columns: bool) -> Array:
    """Overwrite ``matrix`` with ``U⁻ᵀ matrix`` if ``by_columns``, or else with ``matrix U⁻¹``."""
    if not matrix.size:
        return matrix
    size = len(root)
    height, width = (size, matrix.shape[1]) if by_columns else (len(matrix), size)
    _check(matrix, (height, width), root)
    if routine := _routine("dtrsm"):
        side, flag = (b"R", b"T") if by_columns else (b"L", b"N")
        arguments = (side, b"L", flag, b"N", width, height, 1.0, root, size, matrix, width)
        routine(*map(_pointer, arguments))
    else:
        matrix.T[:] = scipy.linalg.blas.dtrsm(
            1.0, root.T, matrix.T, side=by_columns, lower=True, trans_a=by_columns, overwrite_b=True
        )
    return matrix


def whiten_rows(root: Array, rows: Array) -> Array:
    """Overwrite ``rows``, ``(m, n)``, with ``rows U⁻¹``, and return it."""
    return _whiten(root, rows, by_columns=False)


def whiten_columns(root: Array, columns: Array) -> Array:
    """Overwrite ``columns``, ``(n, m)``, with ``U⁻ᵀ columns``, and return it."""
    return _whiten(root, columns, by_columns=True)
