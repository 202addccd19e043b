"""Limiting the thread pools of NumPy and SciPy for the length of a computation."""

import functools
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import scipy.linalg  # noqa: F401  (its BLAS must be loaded before the pools are listed)
from threadpoolctl import ThreadpoolController

# On a matrix with fewer rows than this, LAPACK is faster on one thread.
_THREADED_LAPACK_SITES = 700


class _BlasLimit:
    """A context that limits some BLAS thread pools to one thread while any thread is inside it.

    Args:
        numpy_pool: Whether it limits NumPy's pool. Otherwise it limits all the rest but torch's.
    """

    def __init__(self, numpy_pool: bool) -> None:
        self._numpy_pool = numpy_pool
        self._lock = threading.Lock()
        self._num_entered = 0
        self._limiter: Any = None

    @functools.cached_property
    def _pools(self) -> ThreadpoolController:
        """The controller of the thread pools that this context limits."""
        pools = ThreadpoolController().select(user_api="blas")
        paths = [pool["filepath"] for pool in pools.info()]
        # torch's own BLAS is left alone: its thread count is the user's setting.
        paths = [path for path in paths if "torch" not in Path(path).parent.parts[-2:]]
        chosen = [path for path in paths if ("numpy" in Path(path).parent.name) == self._numpy_pool]
        return pools.select(filepath=chosen)

    def __enter__(self) -> None:
        with self._lock:
            if self._num_entered == 0:
                self._limiter = self._pools.limit(limits=1)
            self._num_entered += 1

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            self._num_entered -= 1
            if self._num_entered == 0:
                self._limiter.restore_original_limits()


_NUMPY_LIMIT = _BlasLimit(numpy_pool=True)
_SCIPY_LIMIT = _BlasLimit(numpy_pool=False)


@contextmanager
def limit_blas_threads(matrix_size: int = 0) -> Iterator[None]:
    """Limit NumPy's and SciPy's BLAS to one thread each, and restore them afterwards.

    Otherwise their two thread pools compete for the cores. SciPy's pool keeps its threads if
    ``matrix_size``, the number of rows of the matrix to be factorised, is large.
    """
    with _NUMPY_LIMIT:
        if matrix_size >= _THREADED_LAPACK_SITES:
            yield
        else:
            with _SCIPY_LIMIT:
                yield
