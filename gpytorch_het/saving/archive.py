"""The file format of saved models and designs, which ``docs/saving.md`` describes.

A file is a NumPy ``.npz`` archive: one JSON manifest, and the arrays that it refers to.
"""

import json
import os
import shutil
import uuid
import zipfile
import zlib
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

FORMAT = "gpytorch_het"
VERSION = 2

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


def write(path: PathLike, record: Record) -> None:
    """Write ``record`` so that ``path`` holds either its old content or all of the new."""
    arrays: dict[str, Any] = {}

    def store(value: Any) -> Any:
        if isinstance(value, np.generic):
            return value.item()
        if not isinstance(value, Tensor):
            raise TypeError(f"A {type(value).__name__} cannot be saved.")
        name = f"array_{len(arrays)}"
        arrays[name] = value.detach().cpu().numpy()
        return {"$array": name}

    manifest = json.dumps({"format": FORMAT, "version": VERSION, "content": record}, default=store)
    target = Path(path).resolve()
    require_folder(target)
    temporary = target.with_name(f".{target.name[:128]}.{uuid.uuid4().hex}.tmp")
    try:
        with temporary.open("xb") as file:
            if target.exists():  # before there is anything to read in it
                shutil.copymode(target, temporary)
                with suppress(OSError, AttributeError):  # Windows has no groups
                    os.chown(temporary, -1, target.stat().st_gid)
            np.savez(file, manifest=np.frombuffer(manifest.encode(), dtype=np.uint8), **arrays)
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)


def read(path: PathLike, device: torch.device | str | None = None) -> Record:
    """Read a record. Nothing in the file is executed."""
    with open(path, "rb") as file:
        try:
            with np.lib.npyio.NpzFile(file, allow_pickle=False) as arrays:

                def fetch(value: Record) -> Any:
                    if set(value) != {"$array"}:
                        return value
                    return torch.from_numpy(arrays[value["$array"]]).to(device)

                text = arrays["manifest"].tobytes()
                header = json.loads(text)
                if header["format"] != FORMAT:
                    raise ValueError("another format")
                if header["version"] <= VERSION:
                    return json.loads(text, object_hook=fetch)["content"]
        except (
            zipfile.BadZipFile,
            zlib.error,
            AttributeError,
            EOFError,
            KeyError,
            NotImplementedError,
            OSError,
            TypeError,
            ValueError,
        ) as error:
            raise ValueError(
                f"{path} is not a whole gpytorch_het file: it is truncated, damaged or from "
                "another program. Load a file written by a model's or a design's save()."
            ) from error
    raise ValueError(
        f"{path} has format version {header['version']}, and this release reads up to "
        f"{VERSION}. Upgrade gpytorch_het."
    )
