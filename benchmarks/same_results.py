"""Shows that a change to the code changes no result, down to the last bit.

    python benchmarks/same_results.py record before.npz     # on the old code
    python benchmarks/same_results.py compare before.npz    # on the new code
    python benchmarks/same_results.py compare before.npz --only fit_ design_named

The cases use only public names, so they also run on another checkout. The package is taken from
``PYTHONPATH`` if that is set, and otherwise from the checkout that holds this script. The last bits
depend on the processor and the libraries, so record and compare on one machine. Recording with
``--only`` keeps the file's other cases.
"""

import argparse
import contextlib
import dataclasses
import importlib
import os
import random
import sys
import tempfile
import time
import traceback
import warnings
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from botorch.exceptions import OptimizationWarning
from threadpoolctl import threadpool_limits

# A warning may change its text and its class, but the filters that caught it must still catch it.
CATEGORIES = (UserWarning, OptimizationWarning, RuntimeWarning)


def all_cases():
    """The functions of the case modules whose names say which part they exercise."""
    prefixes = ("fit_", "local_", "botorch_", "criteria_", "design_")
    modules = [importlib.import_module(f"same_results_{name}") for name in ("models", "designs")]
    return {
        name: case
        for module in modules
        for name, case in vars(module).items()
        if name.startswith(prefixes) and getattr(case, "__module__", None) == module.__name__
    }


def flattened(name, value):
    """Pairs of a name and an array, for a value that may nest tensors, tables and records."""
    if isinstance(value, pd.DataFrame):
        value = {"columns": value.columns, "index": value.index, **dict(value.items())}
    elif hasattr(value, "_asdict"):
        value = value._asdict()
    elif dataclasses.is_dataclass(value):
        value = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    elif isinstance(value, list | tuple):
        value = dict(enumerate(value))
    if isinstance(value, Mapping):
        for key, part in value.items():
            yield from flattened(f"{name}.{key}", part)
    else:
        array = np.array(value.detach().numpy() if torch.is_tensor(value) else value)
        yield name, array.astype(str) if array.dtype == object else array


def run(case):
    """The arrays of one case, which starts from fixed seeds in an empty folder."""
    random.seed(0)
    np.random.seed(0)  # noqa: NPY002
    torch.manual_seed(0)
    arrays = {}
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.chdir(folder),
        warnings.catch_warnings(record=True) as caught,
    ):
        warnings.simplefilter("always")
        for category in (DeprecationWarning, FutureWarning, ResourceWarning):
            warnings.simplefilter("ignore", category)
        for label, value in case():
            for name, array in flattened(label, value):
                if name in arrays:
                    raise ValueError(f"The case gives two results the name {name}.")
                arrays[name] = array
    kinds = [[issubclass(each.category, kind) for kind in CATEGORIES] for each in caught]
    return arrays | {"warnings": np.array(kinds, dtype=bool).reshape(-1, len(CATEGORIES))}


def difference(name, old, new):
    """Nothing if two arrays are the same. Otherwise how much they differ, and that in words."""
    if name == "warnings":
        if len(old) != len(new):
            return np.inf, f"{len(new)} warnings, not {len(old)}"
        return (np.inf, "a warning has left its category") if (old & ~new).any() else None
    if old is None or new is None:
        return np.inf, f"{name} is {'new' if old is None else 'missing'}"
    if (old.shape, old.dtype) != (new.shape, new.dtype):
        return np.inf, f"{name} is {new.dtype}{list(new.shape)}, not {old.dtype}{list(old.shape)}"
    if np.array_equal(old, new, equal_nan=old.dtype.kind in "fM"):
        return None
    if old.dtype.kind != "f":
        return np.inf, f"{name} has other values"
    with np.errstate(all="ignore"):
        same = (old == new) | (np.isnan(old) & np.isnan(new))
        relative = np.abs(new - old) / np.maximum(np.abs(old), np.abs(new))
    gaps = np.where(same, 0.0, np.nan_to_num(relative, nan=np.inf))
    at = tuple(map(int, np.unravel_index(gaps.argmax(), gaps.shape)))
    return gaps[at], f"{gaps[at]:.1e} (relative) in {name}{list(at)}: {new[at]}, not {old[at]}"


def comparison(old, new):
    if not old:
        return "NOT RECORDED"
    names = [*new, *(name for name in old if name not in new)]
    found = {name: difference(name, old.get(name), new.get(name)) for name in names}
    found = {name: gap for name, gap in found.items() if gap}
    if not found:
        return "identical"
    return (
        f"DIFFERS in {len(found)} of {len(names)} arrays, first in {next(iter(found))}; "
        f"largest: {max(found.values())[1]}"
    )


def read(path):
    """The arrays of each recorded case."""
    recorded = {}
    with np.load(path) as archive:
        for key in archive.files:
            case, _, name = key.partition("/")
            recorded.setdefault(case, {})[name] = archive[key]
    return recorded


def write(path, recorded):
    arrays = {f"{case}/{name}": each for case in recorded for name, each in recorded[case].items()}
    with path.open("wb") as file:
        np.savez_compressed(file, **arrays)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("action", choices=["record", "compare"])
    parser.add_argument("file", type=Path)
    parser.add_argument("--only", nargs="+", default=[""], metavar="NAME", help="parts of names")
    arguments = parser.parse_args()

    if not os.environ.get("PYTHONPATH"):
        sys.path.insert(1, str(Path(__file__).resolve().parents[1]))
    print("Package:", Path(importlib.import_module("gpytorch_het").__file__).parent)
    cases = all_cases()
    if unknown := [part for part in arguments.only if not any(part in name for name in cases)]:
        parser.error(f"no case matches {', '.join(unknown)}; there are {', '.join(cases)}")
    chosen = [name for name in cases if any(part in name for part in arguments.only)]
    is_recording = arguments.action == "record"
    recorded = {} if is_recording and not arguments.file.exists() else read(arguments.file)

    torch.set_num_threads(1)
    threadpool_limits(1)
    failures = 0
    for name in chosen:
        start = time.perf_counter()
        try:
            arrays = run(cases[name])
        except Exception as error:
            traceback.print_exc()
            outcome = f"RAISED {type(error).__name__}"
        else:
            if is_recording:
                recorded[name] = arrays
                outcome = f"recorded {len(arrays)} arrays, {len(arrays['warnings'])} warnings"
            else:
                outcome = comparison(recorded.get(name), arrays)
        failures += not outcome.startswith(("identical", "recorded"))
        print(f"{name:28} {time.perf_counter() - start:5.1f} s  {outcome}", flush=True)
    if is_recording:
        write(arguments.file, {name: recorded[name] for name in cases if name in recorded})
    done = "recorded" if is_recording else "identical"
    print(f"{len(chosen) - failures} of {len(chosen)} cases {done}")
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main())
