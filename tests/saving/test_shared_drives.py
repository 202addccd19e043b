"""Checkpoints on drives that lack a feature, that other programs hold, or that two users share."""

import errno
import os
import stat
import sys

import pytest
from filelock import FileLock

from gpytorch_het import SequentialDesign, load
from gpytorch_het.saving import checkpoint, files

posix_only = pytest.mark.skipif(sys.platform == "win32", reason="It has no such permissions.")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "campaign.npz"


def raising(number):
    def refuse(*arguments, **options):
        raise OSError(number, os.strerror(number))

    return refuse


@posix_only
@pytest.mark.filterwarnings("ignore:.*(flock|SoftFileLock)")
@pytest.mark.parametrize(
    ("calls", "number"),
    [
        (["os.chmod", "os.fchmod", "os.chown"], errno.EPERM),
        (["os.chmod", "os.fchmod"], errno.ENOTSUP),
        (["os.fsync"], errno.EINVAL),
        (["fcntl.flock"], errno.ENOLCK),
        (["fcntl.flock"], errno.ENOSYS),
    ],
)
def test_a_drive_may_lack_permissions_syncing_or_locks(path, monkeypatch, calls, number):
    for call in calls:
        monkeypatch.setattr(call, raising(number))
    first, second = (SequentialDesign([0, 1], checkpoint=path) for _ in range(2))
    first.ask(2)
    with pytest.raises(RuntimeError, match="changed by another"):
        second.ask(1)
    assert len(load(path).pending) == 2


def test_a_disk_error_is_not_passed_over(path, monkeypatch):
    design = SequentialDesign([0, 1], checkpoint=path)
    monkeypatch.setattr(os, "fsync", raising(errno.EIO))
    with pytest.raises(OSError, match="Input/output"):
        design.ask(1)
    assert len(design.pending) == len(load(path).pending) == 0


@pytest.mark.parametrize("call", ["os.replace", "pathlib.Path.read_bytes"])
def test_a_file_that_another_program_holds_is_tried_again(path, monkeypatch, call):
    design, waits = SequentialDesign([0, 1], checkpoint=path), []
    with monkeypatch.context() as held:
        held.setattr(call, raising(errno.EACCES))
        monkeypatch.setattr(files.time, "sleep", waits.append)
        with pytest.raises(PermissionError, match="held by another program"):
            design.ask(1)
        assert 2 < sum(waits) < 10
        assert len(design.pending) == 0
        monkeypatch.setattr(files.time, "sleep", lambda seconds: held.undo())
        design.ask(2)
    assert len(load(path).pending) == 2
    assert not list(path.parent.glob(".*.tmp"))


@posix_only
def test_the_folder_is_synced_after_the_file_is_in_place(path, monkeypatch):
    synced = []

    def note(descriptor):
        synced.append((stat.S_ISDIR(os.fstat(descriptor).st_mode), path.exists()))

    monkeypatch.setattr(os, "fsync", note)
    SequentialDesign([0, 1], checkpoint=path)
    assert synced == [(False, False), (True, True)]


@posix_only
def test_a_colleague_can_take_the_lock(path):
    before = os.umask(0o077)
    try:
        design = SequentialDesign([0, 1], checkpoint=path)
        path.chmod(0o664)
        design.ask(1)
    finally:
        os.umask(before)
    assert all(file.stat().st_mode & 0o060 == 0o060 for file in path.parent.iterdir())


def test_a_stuck_writer_blocks_no_reader_and_is_named(path, monkeypatch):
    SequentialDesign([0, 1], checkpoint=path).ask(1)
    monkeypatch.setattr(checkpoint, "_LOCK_TIMEOUT_SECONDS", 0)
    with FileLock(files.hidden_beside(path, "lock")):
        design = SequentialDesign([0, 1], checkpoint=path)
        with pytest.raises(TimeoutError, match="End that process"):
            design.cancel()
    assert len(design.pending) == 1


@posix_only
def test_a_long_name_leaves_no_temporary_file(tmp_path):
    path = tmp_path / ("é" * 120)
    files.hidden_beside(path, f"{'0' * 32}.tmp").touch()
    SequentialDesign([0, 1], checkpoint=path)
    assert not list(tmp_path.glob(".*.tmp"))
