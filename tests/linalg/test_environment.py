"""Read-only memory, a cache that cannot be used, and a LAPACK that cannot be called directly."""

import ctypes
import errno
import functools
import os
import pickle
import runpy
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
import pytest
import torch
from numba.core.caching import IndexDataCacheFile
from scipy.linalg import cython_blas, cython_lapack

from gpytorch_het import ClusteredGP, HetGP, LocalGP, SeededGP, diagnostics, load
from gpytorch_het.linalg import compiled, lapack
from tests.helpers import close, points, runs

ROUTINES = ("dpotrf", "dtrtri", "dlauum", "dsyrk", "dtrsm")


def read_only(value):
    """A copy whose arrays are all read-only, as joblib, Dask and Ray hand them to a worker."""
    buffers = []
    pickled = pickle.dumps(value, protocol=5, buffer_callback=buffers.append)
    return pickle.loads(pickled, buffers=[bytes(buffer.raw()) for buffer in buffers])


class ReadOnlyExecutor(ThreadPoolExecutor):
    def submit(self, function, *arguments):
        return super().submit(lambda: read_only(function(*read_only(arguments))))


@pytest.fixture
def every_warning():
    """Torch warns of a read-only array only once in a process, unless it is told otherwise."""
    torch.set_warn_always(True)
    yield
    torch.set_warn_always(False)


@pytest.mark.slow
@pytest.mark.parametrize(
    "build",
    [
        functools.partial(HetGP, warp=False),
        functools.partial(HetGP, warp=False, approximation="vecchia"),
        functools.partial(LocalGP, size=12),
        functools.partial(ClusteredGP, clusters=2),
        SeededGP,
    ],
    ids=["exact", "vecchia", "local", "clustered", "seeded"],
)
def test_a_model_works_from_read_only_memory(build, every_warning, tmp_path):
    def arrays(X, Y):
        seeds = [np.arange(len(X))] if build is SeededGP else []
        return read_only([X.numpy(), Y.numpy(), *seeds])

    data, new, T = arrays(*runs(24, most=2)), arrays(*runs(2, seed=1)), read_only(points(5).numpy())
    assert not T.flags.writeable
    model = build(*data).fit()

    def results(copy):
        found = [copy(model).predict(T), copy(model).update(*new).predict(T)]
        if isinstance(model, HetGP):
            found.append(diagnostics.leave_one_out(copy(model)))
        copy(model).save(tmp_path / "model.npz")
        return [*found, copy(model).fit().predict(T), load(tmp_path / "model.npz").predict(T)]

    writable = results(lambda each: pickle.loads(pickle.dumps(each)))
    for found, expected in zip(results(read_only), writable, strict=True):
        close(found.mean, expected.mean)
        close(found.variance, expected.variance)


@pytest.mark.slow
def test_workers_may_get_and_return_read_only_arrays(every_warning):
    data, T = runs(24, most=2), points(5)
    for work in (
        lambda pool: HetGP(*data, approximation="vecchia").fit(executor=pool).predict(T),
        lambda pool: ClusteredGP(*data, clusters=2).fit(executor=pool).predict(T),
        lambda pool: LocalGP(*data, size=12).fit().predict(T, executor=pool),
    ):
        with ReadOnlyExecutor(1) as pool:
            close(work(pool).mean, work(None).mean)


# LAPACK


@pytest.fixture
def patch_capsules(monkeypatch):
    """A function that replaces each capsule of SciPy's by what ``change`` makes of it."""

    def patch(change):
        for module in (cython_blas, cython_lapack):
            capsules = {name: module.__pyx_capi__.get(name) for name in ROUTINES}
            changed = {name: change(capsule) for name, capsule in capsules.items() if capsule}
            monkeypatch.setattr(module, "__pyx_capi__", {k: v for k, v in changed.items() if v})
        lapack._routine.cache_clear()

    yield patch
    lapack._routine.cache_clear()


@functools.cache  # a capsule does not own its name
def wide_signature(signature):
    return signature.replace(b"int *", b"int64_t *")


def with_64_bit_integers(capsule):
    name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)
    new = ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.c_void_p, ctypes.c_char_p, ctypes.c_void_p)
    signature = wide_signature(name(("PyCapsule_GetName", ctypes.pythonapi))(capsule))
    return new(("PyCapsule_New", ctypes.pythonapi))(1, signature, None)


def all_routines(size, count):
    """The arrays that each routine has overwritten. The lower triangles hold other numbers."""
    random = np.random.default_rng(0)
    rows = read_only(300 * random.normal(size=(count, size)))
    matrix = 1e6 * np.eye(size) + np.tril(random.normal(size=(size, size)), -1)
    lapack.add_squares(matrix, rows, 2)
    lapack.add_squares(matrix, rows.T.copy(), -0.5, transpose=True)
    close(np.triu(matrix), np.triu(1e6 * np.eye(size) + 1.5 * rows.T @ rows))
    root, by_rows, by_columns = matrix.copy(), rows.copy(), rows.T.copy()
    lapack.factorize(root)
    lapack.whiten_rows(read_only(root), by_rows)
    lapack.whiten_columns(read_only(root), by_columns)
    inverse = root.copy()
    lapack.times_transpose(lapack.invert_root(inverse))
    with pytest.raises(np.linalg.LinAlgError):
        lapack.factorize(-matrix)
    with pytest.raises(ValueError, match="writable"):
        lapack.whiten_rows(root, rows)
    return [matrix, root, by_rows, by_columns, np.triu(inverse), np.tril(inverse, -1)]


@pytest.mark.parametrize("shape", [(5, 9), (7, 1), (1, 3)])
@pytest.mark.parametrize("change", [with_64_bit_integers, lambda _: None, lambda _: "no capsule"])
def test_scipys_wrappers_stand_in_for_other_capsules(patch_capsules, change, shape):
    assert all(lapack._routine(name) for name in ROUTINES)
    direct = all_routines(*shape)
    patch_capsules(change)
    assert not any(lapack._routine(name) for name in ROUTINES)
    for found, expected in zip(all_routines(*shape), direct, strict=True):
        close(found, expected, 1e-13)


# Numba's cache


@pytest.fixture
def compile_anew(tmp_path, monkeypatch):
    """A function that compiles ``x + step`` as a new process would, with a cache of its own."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    path = tmp_path / "loop.py"

    def compile_anew(step="1"):
        source = f"def add(x):\n    return x + {step}\n"
        if not path.exists() or path.read_text() != source:
            path.write_text(source)
        return compiled._compiled()(runpy.run_path(str(path))["add"])

    return compile_anew


def disk_is_full(*arguments, **options):
    raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


@pytest.mark.slow
@pytest.mark.parametrize("pattern", ["*.nbi", "*.nbc"])
def test_a_damaged_cache_is_replaced(compile_anew, tmp_path, pattern):
    compile_anew()(1)
    (file,) = tmp_path.rglob(pattern)
    file.write_bytes(file.read_bytes()[:40])
    for hits in (0, 1):
        add = compile_anew()
        assert add(1) == 2
        assert add.stats.cache_hits.total() == hits


@pytest.mark.slow
def test_a_full_disk_neither_stops_the_work_nor_leaves_older_code_in_use(compile_anew):
    compile_anew()(1)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(IndexDataCacheFile, "_save_data", disk_is_full)
        assert compile_anew("100")(1) == 101
    assert compile_anew("100")(1) == 101


@pytest.mark.slow
@pytest.mark.parametrize("call", ["makedirs", "replace"])
def test_no_folder_need_be_writable(compile_anew, monkeypatch, call):
    monkeypatch.setattr(os, call, disk_is_full)
    assert compile_anew()(1) == 2
