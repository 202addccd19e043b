"""A file that is rewritten after every change, and never over another writer's changes."""

import glob
import hashlib
from pathlib import Path

from filelock import FileLock

from gpytorch_het.saving import archive, records
from gpytorch_het.saving.archive import PathLike
from gpytorch_het.saving.design_parts import DesignParts
from gpytorch_het.saving.design_records import restore_design


class Checkpoint:
    """The file in which a design keeps its state.

    It remembers a digest of what it last read or wrote, to notice another writer.
    """

    def __init__(self, path: PathLike) -> None:
        self.path = Path(path).resolve()
        self._digest = b""
        archive.require_folder(self.path)

    def _lock(self) -> FileLock:
        """Return the lock that every reader and writer of the file takes."""
        # The system releases it when a process dies, so a kill leaves nothing to clear up.
        return FileLock(self.path.with_name(f".{self.path.name}.lock"))

    def _present_digest(self) -> bytes:
        """Return the digest of the file as it is now, which is empty if there is no file."""
        return hashlib.sha256(self.path.read_bytes()).digest() if self.path.exists() else b""

    def read(self) -> DesignParts | None:
        """Return the design in the file, or None if there is no file yet."""
        with self._lock():
            self._digest = self._present_digest()
            record = archive.read(self.path) if self._digest else None
        if record is None:
            return None
        if record.get("kind") != "SequentialDesign":
            raise ValueError(f"{self.path} holds a model, not a design. Choose another checkpoint.")
        return restore_design(record, {})

    def write(self, parts: DesignParts) -> None:
        """Replace the file atomically, or raise if another writer has changed it."""
        with self._lock():
            if self._present_digest() not in (b"", self._digest):
                raise RuntimeError(
                    f"The checkpoint {self.path} has been changed by another design or process, so "
                    "it was not overwritten. Build the design again to resume from it, and repeat "
                    "this step. What only this design holds is in its to_frame()."
                )
            self._remove_temporary_files()
            try:
                records.save(self.path, parts)
            finally:  # an interrupt may come after the file has been replaced
                self._digest = self._present_digest()

    def _remove_temporary_files(self) -> None:
        """Delete what processes that were killed while writing have left beside the file."""
        any_uuid = "?" * 32
        for path in self.path.parent.glob(f".{glob.escape(self.path.name)}.{any_uuid}.tmp"):
            path.unlink(missing_ok=True)
