"""Memory checks, thread pools and progress bars."""

import functools
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import scipy.linalg  # noqa: F401  (its BLAS must be loaded before the pools are listed)
import torch
from threadpoolctl import ThreadpoolController

# The most n × n float64 matrices that a fit holds at once.
_MATRICES_IN_A_FIT = 10
_BYTES_PER_FLOAT = 8
# On a matrix with fewer rows than this, LAPACK is faster on one thread.
_THREADED_LAPACK_SITES = 700
_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


@functools.cache
def _host_memory() -> float:
    """Return the bytes of memory of the machine or its container, or infinity if unknown."""
    limits = [float("inf")]
    with suppress(AttributeError, ValueError, OSError):  # Windows has no sysconf
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in _CGROUP_LIMITS:
        with suppress(ValueError, OSError):
            limits.append(int(Path(path).read_text()))
    return min(limits)


def require_memory(num_sites: int, device: torch.device) -> None:
    """Raise if an exact GP on this many sites cannot fit in the device's memory."""
    on_gpu = device.type == "cuda"
    total = torch.cuda.get_device_properties(device).total_memory if on_gpu else _host_memory()
    needed = _MATRICES_IN_A_FIT * _BYTES_PER_FLOAT * num_sites**2
    if needed > total:
        raise MemoryError(
            f"An exact GP on {num_sites:,} distinct sites needs about {needed / 2**30:,.0f} GiB "
            f"of memory, and there are {total / 2**30:,.0f} GiB. Use HetGP or HomGP with "
            'approximation="vecchia", or merge nearby sites with '
            "Replicates.from_runs(X, Y, tolerance=...)."
        )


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
def one_blas_pool(matrix_size: int = 0) -> Iterator[None]:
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


def progress_bar(total: int | None, description: str, show: bool | None = None) -> Any:
    """Return a tqdm bar. By default it appears only in a terminal or notebook, on long work."""
    from tqdm import tqdm

    interactive = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    visible = interactive if show is None else show
    return tqdm(
        total=total,
        desc=description,
        disable=not visible,
        delay=0 if show else 2,
        leave=False,
    )
