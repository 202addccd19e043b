"""The file format of saved models and designs, which ``docs/file_format.md`` describes.

A file is a NumPy ``.npz`` archive: one JSON manifest, and the arrays that it refers to.
"""

import json
import zipfile
import zlib
from typing import Any, BinaryIO

import numpy as np
import torch
from torch import Tensor

from gpytorch_het.saving.files import PathLike, atomic_file

FORMAT = "gpytorch_het"
VERSION = 3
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

Record = dict[str, Any]
"""JSON values and tensors, nested in dictionaries and lists."""


def without_none(record: Record) -> Record:
    """Return ``record`` without the optional keys that have no value."""
    return {key: value for key, value in record.items() if value is not None}


def write(path: PathLike, record: Record) -> None:
    """Write ``record`` so that ``path`` holds either its old content or all of the new."""
    with atomic_file(path) as file:
        write_to(file, record)


def write_to(file: BinaryIO, record: Record) -> None:
    """Write ``record`` to an open file."""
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
        return read_from(file, path, device)


def read_from(file: BinaryIO, path: PathLike, device: torch.device | str | None = None) -> Record:
    """Return the record in an open file, which errors call ``path``."""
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
