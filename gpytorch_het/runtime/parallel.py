"""Spreading tasks over a ``concurrent.futures`` executor or a Dask client."""

import itertools
import pickle
import queue
import tempfile
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import torch

from gpytorch_het.runtime.threads import limit_blas_threads

# How long a finished task waits for others, so that a quick batch is handled as one.
_GRACE_SECONDS = 0.05
# In a worker process, this holds the shared data of the last job under the path of that job's file.
_worker_cache: dict[str, Any] = {}


def require_executor(executor: Any) -> None:
    """Raise unless ``executor`` is None or has a ``submit`` method."""
    if executor is not None and not callable(getattr(executor, "submit", None)):
        raise TypeError(
            "executor must be a concurrent.futures executor, or a Dask Client "
            f'(pip install "gpytorch_het[dask]"); got {executor!r}.'
        )


def _is_dask(executor: Any) -> bool:
    """Return whether ``executor`` is a Dask client, without importing Dask."""
    return hasattr(executor, "scatter")


def _cancel(future: Any) -> None:
    """Cancel ``future`` unless it has finished, since Dask would discard its result."""
    if not future.done():
        future.cancel()


def _call_with_token(function: Callable[[Any], Any], item: Any, token: str) -> Any:
    """Return ``function(item)``, ignoring ``token``.

    Dask runs tasks with equal arguments only once, so each replicate is given a unique token.
    """
    return function(item)


def count_workers(executor: Any) -> int:
    """Return how many tasks ``executor`` runs at once, or 1 if it does not say."""
    client = getattr(executor, "_client", executor)
    if _is_dask(client):
        return max(sum(client.nthreads().values()), 1)
    return getattr(executor, "_max_workers", 1)


class Task(NamedTuple):
    """A call that has been submitted to an executor.

    Attributes:
        number: Its position in the order of submission, from 0.
        tag: The value that the caller attached to it.
        future: The executor's future of its result.
    """

    number: int
    tag: Any
    future: Any


class Tasks:
    """The tasks on an executor whose results the caller has not yet handled.

    Args:
        executor: A ``concurrent.futures`` executor or a Dask client.
        on_finish: Called with each task as soon as it has finished, from any thread.
    """

    def __init__(self, executor: Any, on_finish: Callable[[Task], None]) -> None:
        self._executor = executor
        self._on_finish = on_finish
        self._numbers = itertools.count()
        self._tasks: dict[int, Task] = {}
        self._finished: queue.SimpleQueue[int] = queue.SimpleQueue()

    def __len__(self) -> int:
        return len(self._tasks)

    def submit(self, function: Callable[[Any], Any], item: Any, tag: Any) -> None:
        """Start ``function(item)`` as a new task, which will come back with ``tag``."""
        future = self._executor.submit(_call_with_token, function, item, uuid.uuid4().hex)
        number = next(self._numbers)
        task = self._tasks[number] = Task(number, tag, future)
        future.add_done_callback(lambda _: self._finish(task))

    def _finish(self, task: Task) -> None:
        """Report a task that has finished, and then queue it for `wait_for_finished`."""
        try:
            self._on_finish(task)
        finally:
            self._finished.put(task.number)

    def wait_for_finished(self) -> Iterator[list[Task]]:
        """Wait for a task to finish, then yield the finished tasks in groups as they arrive.

        The groups end a moment after the first task has finished, or when no task is left.
        """
        first = self._finished.get()
        deadline = time.monotonic() + _GRACE_SECONDS
        while True:
            others = [self._finished.get() for _ in range(self._finished.qsize())]
            yield [self._tasks[number] for number in (first, *others)]
            timeout = max(deadline - time.monotonic(), 0) if self._tasks else 0
            try:
                first = self._finished.get(timeout=timeout)
            except queue.Empty:
                return

    def remove(self, tasks: list[Task]) -> None:
        """Remove ``tasks``, whose results the caller has handled."""
        for task in tasks:
            del self._tasks[task.number]

    def cancel_unfinished(self) -> list[Task]:
        """Cancel the unfinished tasks, and return those that finished without an error."""
        for task in self._tasks.values():
            _cancel(task.future)
        return [task for task in self._tasks.values() if _has_succeeded(task.future)]


def _has_succeeded(future: Any) -> bool:
    """Return whether ``future`` has finished with a result."""
    return future.done() and not future.cancelled() and future.exception() is None


class _SharedFileNotFoundError(Exception):
    """The worker cannot see the file with the shared data, because it is on another machine."""


def _call_with_shared_file(
    function: Callable[..., Any], path: str, attached: Any, item: Any
) -> Any:
    """Return ``function(shared, item)`` in a worker process, which loads ``shared`` only once.

    The shared data are ``attached`` if that is not None, and otherwise the pickle at ``path``.
    """
    if path not in _worker_cache:
        if attached is None and not Path(path).exists():
            raise _SharedFileNotFoundError
        _worker_cache.clear()
        shared = pickle.loads(Path(path).read_bytes()) if attached is None else attached
        _worker_cache[path] = shared
    return function(_worker_cache[path], item)


class Workers:
    """A pool that applies functions of ``(shared, item)``, sending ``shared`` to each worker once.

    Args:
        executor: A ``concurrent.futures`` executor, a Dask client, or None for the calling thread.
        shared: The first argument of every call.
        stack: The context that removes ``shared`` from the cluster, or deletes its temporary file.
    """

    def __init__(self, executor: Any, shared: Any, stack: ExitStack) -> None:
        self._executor = executor
        self._shared = shared
        self._on_dask: Callable[..., Any] | None = None  # calls a function with the shared data
        self._path = ""  # the file of the shared data, for worker processes
        if shared is None:
            return
        if _is_dask(executor):
            from gpytorch_het.runtime import dask_plugin

            name = stack.enter_context(dask_plugin.on_every_worker(executor, shared))
            self._on_dask = partial(dask_plugin.call_with_shared_data, name)
        elif executor is not None and not isinstance(executor, ThreadPoolExecutor):
            # Such an executor cannot address its workers, so each reads one private file.
            folder = stack.enter_context(tempfile.TemporaryDirectory())
            self._path = str(Path(folder, uuid.uuid4().hex))
            Path(self._path).write_bytes(pickle.dumps(shared))

    def _submit(self, function: Callable[..., Any], item: Any, attach: bool) -> Any:
        """Return the future of one call. ``attach`` sends shared data that are otherwise a file."""
        if self._on_dask is not None:
            return self._executor.submit(self._on_dask, function, item, pure=False)
        if self._path:
            attached = self._shared if attach else None
            return self._executor.submit(
                _call_with_shared_file, function, self._path, attached, item
            )
        return self._executor.submit(function, self._shared, item)

    def map(self, function: Callable[[Any, Any], Any], items: Sequence[Any]) -> Iterator[Any]:
        """Yield ``function(shared, item)`` for each item, in order.

        If a worker cannot see the file of the shared data, the remaining items carry those data.
        """
        if self._executor is None:
            yield from (function(self._shared, item) for item in items)
            return
        num_done = 0
        for attach in (False, True):
            futures = [self._submit(function, item, attach) for item in items[num_done:]]
            try:
                for future in futures:
                    yield future.result()
                    num_done += 1
                return
            except _SharedFileNotFoundError:
                if attach:
                    raise
            finally:
                for future in futures:
                    _cancel(future)


@contextmanager
def workers(executor: Any, shared: Any) -> Iterator[Workers]:
    """Provide `Workers` that run on ``executor``, or in the calling thread if it is None."""
    require_executor(executor)
    with ExitStack() as stack:
        yield Workers(executor, shared, stack)


def on_all_cores(
    function: Callable[[Any, Any], Any], shared: Any, items: Sequence[Any], executor: Any = None
) -> Iterator[Any]:
    """Yield ``function(shared, item)`` for each item, in order, computing them in parallel.

    The calls run on ``executor`` or, by default, on as many threads as torch may use.
    """
    with ExitStack() as stack:
        stack.enter_context(limit_blas_threads())
        if executor is None:
            num_threads = min(torch.get_num_threads(), len(items))
            if num_threads > 1:
                executor = stack.enter_context(ThreadPoolExecutor(num_threads))
        yield from Workers(executor, shared, stack).map(function, items)
