"""The pieces of a table, such as single campaigns: spread over workers, and kept when done.

So an interrupted run goes on from its last piece, and tables that need the same piece share it.
"""

import hashlib
import itertools
import json
import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor, as_completed
from contextlib import contextmanager
from unittest import mock

import numpy as np

from benchmarks import source
from benchmarks.common import write_whole

ONE_THREAD = {f"{name}_NUM_THREADS": "1" for name in ("OMP", "OPENBLAS", "MKL", "NUMBA")}

_pool = None


@contextmanager
def workers(count):
    """Inside this context, `grid` computes in ``count`` single-threaded processes."""
    global _pool
    context = multiprocessing.get_context("spawn")
    with mock.patch.dict(os.environ, ONE_THREAD):
        _pool = ProcessPoolExecutor(count, context)
        try:
            yield
        finally:
            _pool.shutdown(cancel_futures=True)
            _pool = None


def grid(function, *axes, **fixed):
    """``function(*point, **fixed)`` at every point of the axes, as an array with those axes first.

    The arguments must be plain values, since their ``repr`` names a piece. Outside `workers`, the
    pieces are computed in this process and not kept.
    """
    points = list(itertools.product(*axes))
    if _pool is None:
        found = np.array([function(*point, **fixed) for point in points], dtype=float)
    else:
        found = np.array(_kept(function, points, fixed))
    return found.reshape(*map(len, axes), *found.shape[1:])


def _kept(function, points, fixed):
    """The result at each point, from its file. The workers compute those that have none."""
    module = function.__module__.removeprefix("benchmarks.")
    digest = source.digest(module)

    def path(point):
        call = repr((function.__name__, point, sorted(fixed.items())))
        name = hashlib.sha256(call.encode()).hexdigest()[:16]
        return source.ROOT / "benchmarks/.pieces" / f"{module}-{digest}" / f"{name}.json"

    missing = [point for point in points if not path(point).exists()]
    futures = {_pool.submit(function, *point, **fixed): point for point in missing}
    try:
        for future in as_completed(futures):
            values = np.asarray(future.result(), dtype=float).tolist()
            source.require_unchanged(module, digest)
            write_whole(path(futures[future]), json.dumps(values))
    finally:
        for future in futures:
            future.cancel()
    return [json.loads(path(point).read_text()) for point in points]
