"""Reading and replacing a file safely, also on a shared drive that other programs have open."""

import errno
import glob
import os
import shutil
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO, TypeVar

PathLike = str | os.PathLike[str]
_Result = TypeVar("_Result")

# A virus scanner or a sync client holds a file for moments. These waits add up to 5 seconds.
_RETRY_SECONDS = [0.01 * 2**attempt for attempt in range(9)]
_HELD_ERRORS = (errno.EACCES, errno.EPERM, errno.EBUSY, errno.ETXTBSY, errno.EAGAIN)
_UNSUPPORTED_ERRORS = (errno.EINVAL, errno.ENOSYS, errno.ENOTSUP, errno.EOPNOTSUPP)
# With what is added to it, a name of this many bytes fits any common file system.
_MAX_NAME_BYTES = 128


def require_folder(target: Path) -> None:
    """Raise unless the folder of the file ``target`` exists."""
    if not target.parent.is_dir():
        raise FileNotFoundError(f"The folder {target.parent} does not exist. Create it first.")


def hidden_beside(target: Path, suffix: str) -> Path:
    """Return the path of a hidden file that belongs to ``target``, in the same folder."""
    name = os.fsencode(target.name)[:_MAX_NAME_BYTES].decode(errors="ignore")
    return target.with_name(f".{name}.{suffix}")


def retry_while_held(action: Callable[[], _Result], path: Path) -> _Result:
    """Return the result of ``action``, trying again while another program holds ``path``."""
    waits = iter(_RETRY_SECONDS)
    while True:
        try:
            return action()
        except OSError as error:
            if not isinstance(error, PermissionError) and error.errno not in _HELD_ERRORS:
                raise
            wait = next(waits, None)
            if wait is None:
                raise PermissionError(
                    f"{path} is held by another program, or you lack the permission ({error}). It "
                    "is as it was. Close that program or ask the file's owner, and try again."
                ) from error
        time.sleep(wait)


@contextmanager
def atomic_file(path: PathLike) -> Iterator[BinaryIO]:
    """Provide a temporary file that replaces ``path`` once it has been written without an error.

    It takes the permissions and the group of the file that it replaces, where the drive has such.
    """
    target = Path(path).resolve()
    require_folder(target)
    temporary = hidden_beside(target, f"{uuid.uuid4().hex}.tmp")
    try:
        with temporary.open("xb") as file:
            with suppress(OSError):  # restrict access before there is anything to read
                shutil.copymode(target, temporary)
            with suppress(OSError, AttributeError):  # Windows has no groups
                os.chown(temporary, -1, target.stat().st_gid)
            yield file
            file.flush()
            _sync_file(file)
        retry_while_held(lambda: os.replace(temporary, target), target)
        _sync_folder(target.parent)
    finally:
        with suppress(OSError):
            temporary.unlink()


def remove_temporary_files(target: Path) -> None:
    """Delete what processes that were killed in `atomic_file` have left, as far as is allowed."""
    prefix = glob.escape(hidden_beside(target, "").name)
    for path in target.parent.glob(f"{prefix}{'?' * 32}.tmp"):
        with suppress(OSError):
            path.unlink()


def _sync_file(file: BinaryIO) -> None:
    """Wait until a file's content is on the disk, unless the drive cannot do that."""
    try:
        os.fsync(file.fileno())
    except OSError as error:
        if error.errno not in _UNSUPPORTED_ERRORS:
            raise


def _sync_folder(folder: Path) -> None:
    """Wait until a renaming in ``folder`` is on the disk, so that a power cut cannot revert it."""
    with suppress(OSError):  # Windows and some network drives cannot open or sync a folder
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
