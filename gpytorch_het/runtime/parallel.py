"""Spreading tasks over a ``concurrent.futures`` executor or a Dask client."""

import itertools
import pickle
import queue
import tempfile
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import torch

from gpytorch_het.runtime.resources import one_blas_pool

# How often the shared data are sent again after a Dask cluster has lost every copy.
_RESENDS = 3
# Seconds that a finished task waits for others, so that a quick batch is handled as one.
_GRACE = 0.05
# In a worker process: the shared data of the last job, by that job's file.
_received: dict[str, Any] = {}


def require_executor(executor: Any) -> None:
    if executor is not None and not callable(getattr(executor, "submit", None)):
        raise TypeError(
            "executor must be a concurrent.futures executor, or a Dask Client "
            f'(pip install "gpytorch_het[dask]"); got {executor!r}.'
        )


def _is_dask(executor: Any) -> bool:
    return hasattr(executor, "scatter")


def _cancel(future: Any) -> None:
    if not future.done():  # Dask would discard a finished result
        future.cancel()


def _as_own_task(function: Callable[[Any], Any], item: Any, token: str) -> Any:
    """Dask runs tasks with equal arguments only once, so each replicate gets its own token."""
    return function(item)


def count_workers(executor: Any) -> int:
    """How many tasks run at once; 1 for an executor that does not say."""
    client = getattr(executor, "_client", executor)
    if _is_dask(client):
        return max(sum(client.nthreads().values()), 1)
    return getattr(executor, "_max_workers", 1)


class Tasks:
    """Tasks under way. Each is its number, a tag of the caller's, and its future."""

    def __init__(self, executor: Any) -> None:
        self._executor, self._numbers = executor, itertools.count()
        self._tasks: dict[int, tuple[int, Any, Any]] = {}
        self._finished: queue.SimpleQueue[int] = queue.SimpleQueue()

    def __len__(self) -> int:
        return len(self._tasks)

    def submit(self, function: Callable[[Any], Any], item: Any, tag: Any) -> None:
        future = self._executor.submit(_as_own_task, function, item, uuid.uuid4().hex)
        number = next(self._numbers)
        self._tasks[number] = number, tag, future
        future.add_done_callback(lambda _: self._finished.put(number))

    def finishing(self) -> Iterator[list[tuple[int, Any, Any]]]:
        """Wait for a task. Yield those that have finished, and any that follow in a moment."""
        numbers, deadline = [self._finished.get()], time.monotonic() + _GRACE
        while numbers:
            numbers += [self._finished.get() for _ in range(self._finished.qsize())]
            yield [self._tasks[number] for number in numbers]
            try:
                left = max(deadline - time.monotonic(), 0) if self._tasks else 0
                numbers = [self._finished.get(timeout=left)]
            except queue.Empty:
                return

    def forget(self, tasks: list[tuple[int, Any, Any]]) -> None:
        for number, _, _ in tasks:
            del self._tasks[number]

    def abandon(self) -> list[tuple[int, Any, Any]]:
        """Cancel what has not finished, and return what has returned."""
        for _, _, future in self._tasks.values():
            _cancel(future)
        done = [task for task in self._tasks.values() if task[2].done() and not task[2].cancelled()]
        return [task for task in done if task[2].exception() is None]


class _NotReceivedError(Exception):
    """The worker cannot see the file with the shared data, being on another machine."""


def _with_file(function: Callable[..., Any], path: str, shared: Any, item: Any) -> Any:
    if path not in _received:
        if shared is None and not Path(path).exists():
            raise _NotReceivedError
        _received.clear()
        _received[path] = pickle.loads(Path(path).read_bytes()) if shared is None else shared
    return function(_received[path], item)


class Workers:
    """Applies functions of ``(shared, item)``, sending ``shared`` to each worker once."""

    def __init__(self, executor: Any, shared: Any, stack: ExitStack) -> None:
        self._executor, self._shared, self._handle = executor, shared, None
        self._path = ""
        if shared is None:
            return
        if _is_dask(executor):
            self._scatter()
        elif executor is not None and not isinstance(executor, ThreadPoolExecutor):
            # Such an executor cannot address its workers, so each reads one private file.
            folder = stack.enter_context(tempfile.TemporaryDirectory())
            self._path = str(Path(folder, uuid.uuid4().hex))
            Path(self._path).write_bytes(pickle.dumps(shared))

    def _scatter(self) -> None:
        (self._handle,) = self._executor.scatter([self._shared], broadcast=True, hash=False)

    def _submit(self, function: Callable[..., Any], item: Any, again: bool) -> Any:
        if self._handle is not None:
            return self._executor.submit(function, self._handle, item, pure=False)
        if self._path:
            attached = self._shared if again else None
            return self._executor.submit(_with_file, function, self._path, attached, item)
        return self._executor.submit(function, self._shared, item)

    def map(self, function: Callable[[Any, Any], Any], items: Sequence[Any]) -> Iterator[Any]:
        """Yield the results in the order of ``items``."""
        if self._executor is None:
            yield from (function(self._shared, item) for item in items)
            return
        done = 0
        for attempt in range(_RESENDS + 1):
            futures = [self._submit(function, item, attempt > 0) for item in items[done:]]
            try:
                for future in futures:
                    yield future.result()
                    done += 1
                return
            except (CancelledError, _NotReceivedError):
                if attempt == _RESENDS:
                    raise
                if self._handle is not None:
                    self._scatter()
            finally:
                for future in futures:
                    _cancel(future)


@contextmanager
def workers(executor: Any, shared: Any) -> Iterator[Workers]:
    """`Workers` on ``executor``, or in this process if it is None."""
    require_executor(executor)
    with ExitStack() as stack:
        yield Workers(executor, shared, stack)


def on_all_cores(
    function: Callable[[Any, Any], Any], shared: Any, items: Sequence[Any], executor: Any = None
) -> Iterator[Any]:
    """`Workers.map` on ``executor`` or, by default, on as many threads as torch may use."""
    with ExitStack() as stack:
        stack.enter_context(one_blas_pool())
        if executor is None and (count := min(torch.get_num_threads(), len(items))) > 1:
            executor = stack.enter_context(ThreadPoolExecutor(count))
        yield from Workers(executor, shared, stack).map(function, items)
