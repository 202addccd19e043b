"""Measuring tables: first those that may share the machine, then the timed ones alone."""

import importlib
import importlib.util
import inspect
import multiprocessing
import time
import traceback
from concurrent.futures import ProcessPoolExecutor

from benchmarks import pieces, results, source


def compute(table, folders):
    """The header and the rows, as text. A rows function gets the folders that it has names for."""
    header, rows = importlib.import_module(f"benchmarks.{table.module}").TABLES[table.key]
    wanted = [name for name in inspect.signature(rows).parameters if name in ("cases", "tables")]
    if missing := [name for name in wanted if name not in folders]:
        raise ValueError(f"{table.name} needs its data: give --{missing[0]} FOLDER.")
    found = rows(**{name: folders[name] for name in wanted})
    return list(header), [[str(cell) for cell in row] for row in found]


def compute_alone(table, folders):
    """In a fresh process, so that every library makes its own choice of threads."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        return process.submit(compute, table, folders).result()


def measure(table, folders, digest):
    """Compute and store a table, and return whether that worked."""
    print(f"{time.strftime('%H:%M:%S')} {table.name} (about {table.minutes:g} min)", flush=True)
    source.require_unchanged(table.module, digest)
    start = time.perf_counter()
    try:
        header, rows = (compute_alone if table.is_timed else compute)(table, folders)
    except source.SourceError:
        raise
    except Exception:  # the other tables are still worth having
        traceback.print_exc()
        return False
    results.store(table, digest, header, rows, time.perf_counter() - start)
    return True


def is_runnable(table):
    if table.needs and not importlib.util.find_spec(table.needs):
        print(f"{table.name} is skipped, as this environment has no {table.needs}.")
        return False
    return True


def run(tables, folders, workers):
    """Measure the tables that this environment can, and return the names of those that failed."""
    # Taken at the start, since a process keeps the code that it has loaded.
    digests = {table: source.digest(table.module) for table in tables if is_runnable(table)}
    for table, digest in digests.items():
        source.require_unchanged(table.module, digest)

    def failures(is_timed):
        chosen = [table for table in digests if table.is_timed == is_timed]
        return [table.name for table in chosen if not measure(table, folders, digests[table])]

    with pieces.workers(workers):
        failed = failures(is_timed=False)
    return failed + failures(is_timed=True)
