"""Reading the benchmark cases, stored peers, timing, and the cells of tables."""

from __future__ import annotations

import json
import multiprocessing
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from filelock import FileLock

STORED = Path(__file__).parent / "stored"


class Split(NamedTuple):
    train_X: np.ndarray
    train_Y: np.ndarray
    test_X: np.ndarray
    test_Y: np.ndarray


def read_case(folder: Path, name: str) -> list[Split]:
    table = np.loadtxt(folder / f"{name}.csv.gz", delimiter=",", skiprows=1, dtype=str)
    labels, is_train, values = table[:, 0].astype(int), table[:, 1] == "train", table[:, 2:]
    splits = []
    for label in np.unique(labels):
        train = values[(labels == label) & is_train].astype(float)
        test = values[(labels == label) & ~is_train].astype(float)
        splits.append(Split(train[:, :-1], train[:, -1], test[:, :-1], test[:, -1]))
    return splits


def stored(name: str, key: str, compute: Callable[[], Any]) -> Any:
    """A peer's result from ``stored/<name>.json``. A missing one is computed and added there."""
    path = STORED / f"{name}.json"

    def read() -> dict[str, Any]:
        return json.loads(path.read_text()) if path.exists() else {}

    if key not in read():
        value = np.round(compute(), 6).tolist()
        with FileLock(path.with_suffix(".lock")):  # another worker may be adding its own
            entries = sorted((read() | {key: value}).items())
            lines = (f"{json.dumps(each)}: {json.dumps(value)}" for each, value in entries)
            write_whole(path, "{" + ",\n".join(lines) + "}\n")
    return read()[key]


def write_whole(path: Path, text: str) -> None:
    """Write a file so that neither a reader nor an interruption finds half of it."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_suffix(".draft")
    draft.write_text(text, encoding="utf-8")
    draft.replace(path)


def timed(work: Callable[[], Any]) -> tuple[float, Any]:
    """Seconds taken, and the result."""
    start = time.perf_counter()
    result = work()
    return time.perf_counter() - start, result


def median_time(work: Callable[[], Any], repeats: int) -> float:
    return float(np.median([timed(work)[0] for _ in range(repeats)]))


def peak_gigabytes() -> float:
    """The most memory that this process has held (Linux)."""
    status = Path("/proc/self/status").read_text()
    return int(status.split("VmHWM:")[1].split()[0]) * 1024 / 1e9


def mean_and_error(values: Sequence[float], digits: int = 3) -> str:
    """The mean and its standard error."""
    error = np.std(values, ddof=1) / np.sqrt(len(values))
    return f"{np.mean(values):.{digits}f} ± {error:.{digits}f}"


def geometric_mean(values: Sequence[Any]) -> Any:
    """Over the first axis."""
    return np.exp(np.log(values).mean(axis=0))


def in_fresh_process(
    work: Callable[..., Any], *arguments: Any, timeout: float | None = None
) -> Any:
    """So that peak memory is this work's own. After ``timeout`` it raises TimeoutError."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        result = pool.apply_async(work, arguments)
        result.wait(timeout)
        if not result.ready():
            raise TimeoutError
        pool.close()
        pool.join()  # a clean exit releases the worker's locks
        return result.get()
