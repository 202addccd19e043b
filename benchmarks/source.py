"""What a result depends on: the package's source, and the code of its own benchmark."""

import hashlib
import re
import subprocess
from pathlib import Path

ROOT = Path(__file__).parent.parent
PACKAGE = "gpytorch_het"


class SourceError(Exception):
    """No commit describes the code that is being measured."""


def git(*arguments):
    command = ["git", "--no-optional-locks", *arguments]
    return subprocess.check_output(command, cwd=ROOT, text=True).strip()


def commit():
    return git("rev-parse", "HEAD")


def package_tree():
    """Git's id of the package's folder, which commits to docs or tests leave alone."""
    return git("rev-parse", f"HEAD:{PACKAGE}")


def files(module):
    """A benchmark's file, and those of the other benchmarks that it imports, at any depth."""
    found, waiting = set(), {module}
    while waiting:
        name = waiting.pop()
        found.add(name)
        text = (ROOT / f"benchmarks/{name}.py").read_text(encoding="utf-8")
        waiting.update(re.findall(r"^ *(?:from|import) benchmarks\.(\w+)", text, re.M))
        for names in re.findall(r"^ *from benchmarks import ([\w, ]+)", text, re.M):
            waiting.update(each.split()[0] for each in names.split(","))
        waiting -= found
    return [f"benchmarks/{name}.py" for name in sorted(found)]


def digest(module):
    """It changes with the committed package and with the benchmark's own code."""
    texts = [(ROOT / name).read_text(encoding="utf-8") for name in files(module)]
    return hashlib.sha256("".join([package_tree(), *texts]).encode()).hexdigest()[:16]


def uncommitted(module):
    """Git's lines on the uncommitted changes that bear on this benchmark."""
    return git("status", "--porcelain", "--untracked-files=all", "--", PACKAGE, *files(module))


def require_unchanged(module, earlier_digest):
    """Raise unless the source is committed, and still has this digest."""
    if changes := uncommitted(module):
        raise SourceError(f"Results are stored only for committed source. Commit:\n{changes}")
    if digest(module) != earlier_digest:
        raise SourceError("The source changed during the run. Start the run again.")
