"""The files in ``results/``: each is a table, with the source and the machine that gave it."""

import json
import os
import platform
import re
from datetime import UTC, datetime
from importlib import metadata
from pathlib import Path

from benchmarks import source
from benchmarks.common import write_whole

LIBRARIES = (
    *("torch", "BoTorch", "GPyTorch", "NumPy", "SciPy", "Numba", "pandas"),
    *("hetGPy", "GPBoost", "simoptlib"),
)


def folder():
    return source.ROOT / "benchmarks/results"


def read_all():
    """Every stored result, by the name of its table."""
    paths = sorted(folder().glob("*.json"))
    return {path.stem: json.loads(path.read_text(encoding="utf-8")) for path in paths}


def environment():
    """The machine, and the versions of the libraries that are installed."""
    details = Path("/proc/cpuinfo")
    model = details.exists() and re.search(r"model name\s*: (.+)", details.read_text())
    found = [
        f"{os.cpu_count()} cores of {model[1] if model else platform.machine()}",
        f"Python {platform.python_version()}",
    ]
    for name in LIBRARIES:
        found += {f"{name} {each.version}" for each in metadata.distributions(name=name)}
    return found


def store(table, digest, header, rows, seconds):
    """``digest`` is that of the source when the measurement began."""
    source.require_unchanged(table.module, digest)
    result = {
        "commit": source.commit(),
        "package_tree": source.package_tree(),
        "digest": digest,
        "measured": datetime.now(UTC).isoformat(),
        "environment": environment(),
        "seconds": round(seconds, 1),
        "header": header,
        "rows": rows,
    }
    text = json.dumps(result, indent=1, ensure_ascii=False)
    write_whole(folder() / f"{table.name}.json", text + "\n")


def why_outdated(table):
    """Why the table must be measured, or None if its result is from the present source."""
    result = read_all().get(table.name)
    if result is None:
        return "not measured"
    if source.uncommitted(table.module):
        return "its source has uncommitted changes"
    if result["digest"] != source.digest(table.module):
        return f"its source has changed since {result['commit'][:7]}"
    return None
