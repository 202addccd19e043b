"""A file that is rewritten after every change, and never over another writer's changes."""

import hashlib
import io
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from gpytorch_het.saving import archive, files
from gpytorch_het.saving.design_parts import DesignParts
from gpytorch_het.saving.design_records import record_design, restore_design
from gpytorch_het.saving.files import PathLike

# A writer holds the lock for a fraction of a second, so one that takes this long is stuck.
_LOCK_TIMEOUT_SECONDS = 60
# The lock file is empty, and every user who may reach the folder must be able to take it.
_LOCK_MODE = 0o666


class Checkpoint:
    """The file in which a design keeps its state.

    It remembers a digest of what it last read or wrote, to notice another writer.
    """

    def __init__(self, path: PathLike) -> None:
        self.path = Path(path).resolve()
        self._own_digests: set[bytes] = set()
        files.require_folder(self.path)

    def read(self) -> DesignParts | None:
        """Return the design in the file, or None if there is no file yet."""
        content = self._content()  # it needs no lock, since the file is only ever replaced whole
        if content is None:
            return None
        record = archive.read_from(io.BytesIO(content), self.path)
        if record.get("kind") != "SequentialDesign":
            raise ValueError(f"{self.path} holds a model, not a design. Choose another checkpoint.")
        self._own_digests = {_digest(content)}
        return restore_design(record, {})

    def write(self, parts: DesignParts) -> None:
        """Replace the file atomically, or raise if another writer has changed it."""
        archive.write_to(buffer := io.BytesIO(), record_design(parts))
        content = buffer.getvalue()
        with self._locked():
            present = self._content()
            if present is not None and _digest(present) not in self._own_digests:
                raise RuntimeError(
                    f"The checkpoint {self.path} has been changed by another design or process, so "
                    "it was not overwritten. Build the design again to resume from it, and repeat "
                    "this step. What only this design holds is in its to_frame()."
                )
            files.remove_temporary_files(self.path)
            self._own_digests.add(_digest(content))  # an interrupt may leave the old or the new
            with files.atomic_file(self.path) as file:
                file.write(content)
            self._own_digests = {_digest(content)}

    def _content(self) -> bytes | None:
        """Return what the file holds now, or None if there is no file."""
        try:
            return files.retry_while_held(lambda: self.path.read_bytes(), self.path)
        except FileNotFoundError:
            return None

    @contextmanager
    def _locked(self) -> Iterator[None]:
        """Keep other writers out, where the drive has locks. The digest guards the rest."""
        # The system releases the lock when a process dies, so a kill leaves nothing to clear up.
        path = files.hidden_beside(self.path, "lock")
        with ExitStack() as stack:
            try:
                stack.enter_context(FileLock(path, _LOCK_TIMEOUT_SECONDS, mode=_LOCK_MODE))
            except Timeout:
                raise TimeoutError(
                    f"Another process has been writing {self.path} for over a minute, so this "
                    f"step was not saved. End that process or, if there is none, delete {path}."
                ) from None
            except (OSError, NotImplementedError):
                pass
            yield


def _digest(content: bytes) -> bytes:
    """Return a short value that differs whenever the content of a file does."""
    return hashlib.sha256(content).digest()
