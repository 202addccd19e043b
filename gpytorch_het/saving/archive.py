"""The file format of saved models and designs, which ``docs/saving.md`` describes.

A file is a NumPy ``.npz`` archive: one JSON manifest, and the arrays that it refers to.
"""

import json
import os
import shutil
import uuid
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import torch
from torch import Tensor

FORMAT = "gpytorch_het"
VERSION = 2
# What reading a truncated, damaged or foreign file may raise.
_DAMAGED_FILE_ERRORS = (
    zipfile.BadZipFile,
    zlib.error,
    AttributeError,
    EOFError,
    KeyError,
    NotImplementedError,
    OSError,
    TypeError,
    ValueError,
)

PathLike = str | os.PathLike[str]
Record = dict[str, Any]
"""JSON values and tensors, nested in dictionaries and lists."""


def without_none(record: Record) -> Record:
    """Return ``record`` without the optional keys that have no value."""
    return {key: value for key, value in record.items() if value is not None}


def require_folder(target: Path) -> None:
    """Raise unless the folder of the file ``target`` exists."""
    if not target.parent.is_dir():
        raise FileNotFoundError(f"The folder {target.parent} does not exist. Create it first.")


@contextmanager
def _atomic_file(path: PathLike) -> Iterator[BinaryIO]:
    """Provide a temporary file that replaces ``path`` once it has been written without an error.

    It takes the permissions and the group of the file that it replaces.
    """
    target = Path(path).resolve()
    require_folder(target)
    temporary = target.with_name(f".{target.name[:128]}.{uuid.uuid4().hex}.tmp")
    try:
        with temporary.open("xb") as file:
            if target.exists():  # restrict access before there is anything to read
                shutil.copymode(target, temporary)
                with suppress(OSError, AttributeError):  # Windows has no groups
                    os.chown(temporary, -1, target.stat().st_gid)
            yield file
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)


def write(path: PathLike, record: Record) -> None:
    """Write ``record`` so that ``path`` holds either its old content or all of the new."""
    arrays: dict[str, Any] = {}

    def encode(value: Any) -> Any:
        """Return JSON for a NumPy scalar, or a reference to a tensor, which joins ``arrays``."""
        if isinstance(value, np.generic):
            return value.item()
        if not isinstance(value, Tensor):
            raise TypeError(f"A {type(value).__name__} cannot be saved.")
        name = f"array_{len(arrays)}"
        arrays[name] = value.detach().cpu().numpy()
        return {"$array": name}

    manifest = json.dumps({"format": FORMAT, "version": VERSION, "content": record}, default=encode)
    with _atomic_file(path) as file:
        np.savez(file, manifest=np.frombuffer(manifest.encode(), dtype=np.uint8), **arrays)


def _content(manifest: bytes, arrays: Any, device: torch.device | str | None) -> Record:
    """Return the record in ``manifest``, with a tensor in place of each reference to an array."""

    def decode(value: Record) -> Any:
        if set(value) != {"$array"}:
            return value
        return torch.from_numpy(arrays[value["$array"]]).to(device)

    return json.loads(manifest, object_hook=decode)["content"]


def read(path: PathLike, device: torch.device | str | None = None) -> Record:
    """Return the record in a file, with its tensors on ``device``. Nothing in it is executed."""
    with open(path, "rb") as file:
        try:
            with np.lib.npyio.NpzFile(file, allow_pickle=False) as arrays:
                manifest = arrays["manifest"].tobytes()
                header = json.loads(manifest)
                if header["format"] != FORMAT:
                    raise ValueError("another format")
                if header["version"] <= VERSION:
                    return _content(manifest, arrays, device)
        except _DAMAGED_FILE_ERRORS as error:
            raise ValueError(
                f"{path} is not a whole gpytorch_het file: it is truncated, damaged or from "
                "another program. Load a file written by a model's or a design's save()."
            ) from error
    raise ValueError(
        f"{path} has format version {header['version']}, and this release reads up to "
        f"{VERSION}. Upgrade gpytorch_het."
    )
