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
# Below this size LAPACK is faster on one thread.
_THREADED_LAPACK_SITES = 700
_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


@functools.cache
def _host_memory() -> float:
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
    needed = _MATRICES_IN_A_FIT * 8 * num_sites**2
    if needed > total:
        raise MemoryError(
            f"An exact GP on {num_sites:,} distinct sites needs about {needed / 2**30:,.0f} GiB "
            f"of memory, and there are {total / 2**30:,.0f} GiB. Use HetGP or HomGP with "
            'approximation="vecchia", or '
            "merge nearby sites with Replicates.from_runs(X, Y, tolerance=...)."
        )


class _BlasLimit:
    """Holds some BLAS pools at one thread for as long as any thread is inside."""

    def __init__(self, numpy_pool: bool) -> None:
        self._numpy_pool = numpy_pool
        self._lock = threading.Lock()
        self._users = 0
        self._limiter: Any = None

    @functools.cached_property
    def _pools(self) -> ThreadpoolController:
        pools = ThreadpoolController().select(user_api="blas")
        paths = [pool["filepath"] for pool in pools.info()]
        # torch's own BLAS is left alone: its thread count is the user's setting.
        paths = [path for path in paths if "torch" not in Path(path).parent.parts[-2:]]
        chosen = [path for path in paths if ("numpy" in Path(path).parent.name) == self._numpy_pool]
        return pools.select(filepath=chosen)

    def __enter__(self) -> None:
        with self._lock:
            if self._users == 0:
                self._limiter = self._pools.limit(limits=1)
            self._users += 1

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            self._users -= 1
            if self._users == 0:
                self._limiter.restore_original_limits()


_NUMPY_LIMIT, _SCIPY_LIMIT = _BlasLimit(numpy_pool=True), _BlasLimit(numpy_pool=False)


@contextmanager
def one_blas_pool(matrix_size: int = 0) -> Iterator[None]:
    """Keep NumPy's and SciPy's thread pools from fighting, and restore them afterwards.

    SciPy's pool keeps its threads if it is to factorise a large matrix.
    """
    with _NUMPY_LIMIT:
        if matrix_size >= _THREADED_LAPACK_SITES:
            yield
        else:
            with _SCIPY_LIMIT:
                yield


def progress_bar(total: int | None, description: str, show: bool | None = None) -> Any:
    """A tqdm bar. By default it appears only in a terminal or notebook, on long work."""
    from tqdm import tqdm

    interactive = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    return tqdm(
        total=total,
        desc=description,
        disable=not (interactive if show is None else show),
        delay=0 if show else 2,
        leave=False,
    )
