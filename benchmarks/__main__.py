"""Measure the tables that have no result on the present source, and write the pages anew."""

import argparse
import os
import sys
import warnings
from pathlib import Path

from benchmarks import pages, results, runner
from benchmarks.source import SourceError
from benchmarks.tables import select


def parser():
    found = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    add = found.add_argument
    add("names", nargs="*", help="tables, such as large.growth, or modules; by default all")
    add("--cases", type=Path, help="folder of <case>.csv.gz with columns split, part, x1..xd, y")
    add("--tables", type=Path, help="folder of <table>.csv whose last column is the output")
    add("--workers", type=int, default=2, help="processes for the tables that measure no time")
    only = found.add_mutually_exclusive_group().add_argument
    only("--check", action="store_true", help="only list the outdated tables, and fail if any is")
    only("--pages", action="store_true", help="only write the pages from the stored results")
    return found


def main():
    arguments = parser()
    options = arguments.parse_args()
    folders = {name: path for name in ("cases", "tables") if (path := getattr(options, name))}
    for path in folders.values():
        if not path.is_dir():
            arguments.error(f"{path} is not a folder")
    try:
        chosen = select(options.names)
    except ValueError as error:
        arguments.error(str(error))
    if options.pages:
        return pages.rewrite()
    outdated = {table: why for table in chosen if (why := results.why_outdated(table))}
    if options.check:
        for table, why in outdated.items():
            print(f"{table.name}: {why} (about {table.minutes:g} min{', timed' * table.is_timed})")
        return bool(outdated)
    # The peers are talkative. The variable reaches the processes that are started from here.
    os.environ["PYTHONWARNINGS"] = "ignore"
    warnings.simplefilter("ignore")
    try:
        folders = {name: path.resolve() for name, path in folders.items()}
        failed = runner.run(list(outdated), folders, options.workers)
    except SourceError as error:
        return str(error)
    finally:
        pages.rewrite()
    return f"Failed: {', '.join(failed)}" if failed else None


if __name__ == "__main__":
    sys.exit(main())
