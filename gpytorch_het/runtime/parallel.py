"""Spreading tasks over a ``concurrent.futures`` executor or a Dask client."""

import pickle
import tempfile
import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

# How often the shared data are sent again after a Dask cluster has lost every copy.
_RESENDS = 3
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


def run_all(
    executor: Any, function: Callable[[Any], Any], items: Sequence[Any], keep: Callable[..., Any]
) -> None:
    """Call ``keep(index, function(item))`` for every task that finishes, then raise any error.

    An interruption cancels what has not started, and still keeps what has finished.
    """
    if executor is None:
        for index, item in enumerate(items):
            keep(index, function(item))
        return
    futures = [executor.submit(_as_own_task, function, item, uuid.uuid4().hex) for item in items]
    errors: list[BaseException] = []
    waiting = True
    for index, future in enumerate(futures):
        try:
            if waiting or future.done():
                keep(index, future.result())
        except BaseException as error:
            errors.append(error)
            if not isinstance(error, Exception):
                waiting = False
                for later in futures[index:]:
                    _cancel(later)
    if errors:
        raise next((error for error in errors if not isinstance(error, Exception)), errors[0])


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
