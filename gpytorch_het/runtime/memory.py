"""Refusing an exact GP that would not fit in memory."""

import functools
import os
from contextlib import suppress
from pathlib import Path

import torch

# The most n × n float64 matrices that a fit holds at once.
_MATRICES_IN_A_FIT = 10
_BYTES_PER_FLOAT = 8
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
