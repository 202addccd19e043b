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
    """It remembers what the file held when it last read or wrote it."""

    def __init__(self, path: PathLike) -> None:
        self.path, self._digest = Path(path).resolve(), b""
        archive.require_folder(self.path)

    def _lock(self) -> FileLock:
        # The system releases it when a process dies, so a kill leaves nothing to clear up.
        return FileLock(self.path.with_name(f".{self.path.name}.lock"))

    def _present_digest(self) -> bytes:
        return hashlib.sha256(self.path.read_bytes()).digest() if self.path.exists() else b""

    def read(self) -> DesignParts | None:
        """None if there is no file yet."""
        with self._lock():
            self._digest = self._present_digest()
            record = archive.read(self.path) if self._digest else None
        if record is not None and record.get("kind") != "SequentialDesign":
            raise ValueError(f"{self.path} holds a model, not a design. Choose another checkpoint.")
        return None if record is None else restore_design(record, {})

    def write(self, parts: DesignParts) -> None:
        with self._lock():
            if self._present_digest() not in (b"", self._digest):
                raise RuntimeError(
                    f"The checkpoint {self.path} has been changed by another design or process, so "
                    "it was not overwritten. Build the design again to resume from it, and repeat "
                    "this step. What only this design holds is in its to_frame()."
                )
            for left_by_a_kill in self.path.parent.glob(
                f".{glob.escape(self.path.name)}.{'?' * 32}.tmp"
            ):
                left_by_a_kill.unlink(missing_ok=True)
            try:
                records.save(self.path, parts)
            finally:  # an interrupt may come after the file has been replaced
                self._digest = self._present_digest()
