"""Files, caches, memory caps and signals: what the machine may do to the package."""

import errno
import io
import json
import os
import shutil
import signal
import stat
import sys
import time
import tracemalloc
import zipfile
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
import psutil
import pytest
from helpers import ROOT, python, state
from strawberryfields import ops

import sf_bosonic
from sf_bosonic.core.basics import limits
from sf_bosonic.kernels import runtime

posix = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX files and signals")


@pytest.fixture(scope="module")
def cat():
    return state(1, (ops.Catstate(1), 0))


def refused_without_allocating(path, words):
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=f"is damaged.*{words}"):
            sf_bosonic.load(path)
        assert tracemalloc.get_traced_memory()[1] < 2e7
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("arrays_agree", [False, True])
def test_a_small_file_that_lists_20000_modes(arrays_agree, tmp_path):
    arrays = dict(np.load(ROOT / "tests/data/state-v1.npz"))
    header = json.loads(arrays["header"].item()) | {"modes": list(range(20_000))}
    if arrays_agree:
        header |= {"sources": [], "observations": []}
        empty = np.zeros((40_000, 0))
        arrays = {"offset": np.zeros(40_000), "transfer": empty, "noise": empty}
    np.savez_compressed(tmp_path / "wide.npz", **arrays | {"header": json.dumps(header)})
    refused_without_allocating(tmp_path / "wide.npz", "narrow" if arrays_agree else "shape")


def test_an_entry_that_claims_more_than_it_holds(tmp_path):
    claim = io.BytesIO()
    description = {"descr": "<f8", "fortran_order": False, "shape": (40_000, 40_000)}
    np.lib.format.write_array_header_1_0(claim, description)
    with (
        zipfile.ZipFile(ROOT / "tests/data/state-v1.npz") as whole,
        zipfile.ZipFile(tmp_path / "short.npz", "w") as short,
    ):
        for name in whole.namelist():
            short.writestr(name, claim.getvalue() if name == "noise.npy" else whole.read(name))
    refused_without_allocating(tmp_path / "short.npz", "too short")


@posix
@pytest.mark.parametrize("mode", [0o600, 0o664, 0o751], ids=oct)
def test_saving_keeps_a_files_mode_and_owner(mode, cat, tmp_path):
    path = tmp_path / "state.npz"
    path.touch()
    path.chmod(mode)
    if os.getuid() == 0:
        os.chown(path, 1234, 1234)
    before = path.stat()
    cat.save(path)
    after = path.stat()
    assert (after.st_mode, after.st_uid, after.st_gid) == (
        before.st_mode,
        before.st_uid,
        before.st_gid,
    )
    assert sf_bosonic.load(path) == cat and list(tmp_path.iterdir()) == [path]


@posix
def test_a_new_file_follows_the_umask(cat, tmp_path):
    (tmp_path / "plain").touch()
    cat.save(tmp_path / "new")
    assert (tmp_path / "new").stat().st_mode == (tmp_path / "plain").stat().st_mode


@posix
@pytest.mark.parametrize("link", [os.link, os.symlink])
def test_saving_keeps_links(link, cat, tmp_path):
    (tmp_path / "first").touch()
    link(tmp_path / "first", tmp_path / "second")
    cat.save(tmp_path / "second")
    assert sf_bosonic.load(tmp_path / "first") == cat


@posix
def test_a_state_travels_through_a_named_pipe(cat, tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with ThreadPoolExecutor(1) as pool:
        saving = pool.submit(cat.save, tmp_path / "pipe")
        assert sf_bosonic.load(tmp_path / "pipe") == cat
        saving.result()
    assert stat.S_ISFIFO((tmp_path / "pipe").stat().st_mode)


@pytest.mark.parametrize("locked", ["file", "folder"])
def test_saving_obeys_the_files_permission_not_the_folders(locked, cat, tmp_path, monkeypatch):
    path, real_open = tmp_path / "state.npz", os.open
    path.write_bytes(b"old")

    def restricted(name, flags, *mode):  # Permission bits would not stop root.
        if bool(flags & os.O_CREAT) == (locked == "folder"):
            raise PermissionError(errno.EACCES, "Permission denied")
        return real_open(name, flags, *mode)

    with monkeypatch.context() as patch:
        patch.setattr(os, "open", restricted)
        if locked == "file":
            with pytest.raises(PermissionError, match=r"state\.npz"):
                cat.save(path)
            assert path.read_bytes() == b"old"
        else:
            cat.save(path)
            assert sf_bosonic.load(path) == cat


def twice(number):
    return 2 * number


def fresh(function):
    """The kernel as a new process would have it."""
    return runtime.compiled.__wrapped__(function)


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    return tmp_path


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize(
    "damage",
    [
        lambda data: b"",
        lambda data: data[: len(data) // 2],
        lambda data: data[: len(data) // 3] + bytes(64) + data[len(data) // 3 + 64 :],
    ],
    ids=["empty", "truncated", "zeroed"],
)
def test_a_damaged_cache_is_mended(suffix, damage, cache):
    fresh(twice)(1)
    (file,) = cache.rglob(f"*.{suffix}")
    file.write_bytes(damage(file.read_bytes()))
    for hits in (0, 1):
        kernel = fresh(twice)
        assert kernel(4) == 8 and len(kernel.stats.cache_hits) == hits


def test_cached_code_for_other_types_is_not_run(cache):
    kernel = fresh(twice)
    kernel(1), kernel(1.0)
    for_int, for_float = sorted(cache.rglob("*.nbc"))
    shutil.copy(for_int, for_float)
    assert fresh(twice)(1.25) == 2.5


@pytest.mark.parametrize("trouble", ["full", "blocked", "gone"])
def test_a_cache_that_cannot_be_written(trouble, cache, monkeypatch):
    def full(*names):
        raise OSError(errno.ENOSPC, "No space left on device")

    kernel = fresh(twice)
    if trouble == "full":
        monkeypatch.setattr(os, "replace", full)
    elif trouble == "blocked":
        fresh(twice)(1)
        for file in list(cache.rglob("*.nb?")):
            file.unlink()
            file.mkdir()
    else:
        shutil.rmtree(kernel.stats.cache_path)
        open(kernel.stats.cache_path, "w").close()
    assert kernel(4) == 8


@pytest.mark.slow
def test_kernels_leave_nothing_in_the_package_for_pip_to_miss(tmp_path):
    """pip removes the files that it installed and their bytecode, and no others."""
    package = tmp_path / "site/sf_bosonic"
    shutil.copytree(ROOT / "sf_bosonic", package, ignore=shutil.ignore_patterns("__pycache__"))
    installed = {path for path in package.rglob("*") if path.is_file()}
    code = """
import numpy as np
from sf_bosonic.kernels import grouping, runtime
kernel = runtime.compiled(grouping._group)
kernel(np.arange(2), np.full(8, -1))
print(grouping.__file__, kernel.stats.cache_path, sep="\\n")
"""
    home = dict.fromkeys(("HOME", "XDG_CACHE_HOME"), str(tmp_path / "home"))
    source, cache = python(code, cwd=package.parent, NUMBA_CACHE_DIR="", **home).splitlines()
    assert source.startswith(str(package)) and os.listdir(cache)
    assert {path.suffix for path in set(package.rglob("*.*")) - installed} <= {".pyc"}


class AlarmError(Exception):
    pass


def slow_pair(count):
    total = 0.0
    for index in range(count):
        total += np.sin(index)
    return np.full(1, total), np.full(1, total)


@posix
@pytest.mark.parametrize("kind", [AlarmError, KeyboardInterrupt, SystemExit])
def test_a_signal_handlers_exception_comes_out_of_a_kernel(kind, cache):
    def handler(*_):
        raise kind

    kernel = fresh(slow_pair) if kind is AlarmError else runtime.compiled(slow_pair)
    previous = signal.signal(signal.SIGALRM, handler)
    try:
        for _ in ("compiling", "running"):
            with pytest.raises(kind):
                signal.setitimer(signal.ITIMER_REAL, 0.005)
                kernel(3_000_000)
                time.sleep(5)  # Only on a machine too quick for the signal.
            assert kernel(2)[0] == pytest.approx(np.sin(1))
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, previous)


@pytest.mark.skipif(sys.platform != "linux", reason="other systems do not enforce these caps")
@pytest.mark.parametrize("name, counted", [("RLIMIT_AS", "vms"), ("RLIMIT_DATA", "data")])
def test_a_cap_on_the_process_counts(name, counted):
    import resource

    kind, room = getattr(resource, name), 2**29
    previous = resource.getrlimit(kind)
    resource.setrlimit(kind, (getattr(psutil.Process().memory_info(), counted) + room, previous[1]))
    try:
        assert room / 2 < limits.free_memory() < 1.1 * room
        with pytest.raises(sf_bosonic.MemoryLimitError, match=r"max_memory is 2\d\d,\d{3},\d{3} "):
            limits.Limits().reserve(room, 1)
    finally:
        resource.setrlimit(kind, previous)


@pytest.mark.parametrize(
    "line, folder, names",
    [
        ("0::/job/step", "job", ("memory.max", "memory.current")),
        ("4:memory:/job/step", "memory/job", ("memory.limit_in_bytes", "memory.usage_in_bytes")),
    ],
)
def test_a_batch_jobs_cap_counts(line, folder, names, tmp_path, monkeypatch):
    (tmp_path / "own").write_text(line)
    (tmp_path / folder).mkdir(parents=True)
    for name, size in zip(names, (5000, 2000), strict=True):
        (tmp_path / folder / name).write_text(str(size))
    monkeypatch.setattr(limits, "_OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr(limits, "_GROUP_ROOT", tmp_path)
    for name in ("_group_files", "_reading"):
        monkeypatch.setattr(limits, name, getattr(limits, name).__wrapped__)
    assert limits.free_memory() == 3000
    with limits.memory_allowance(100):
        assert limits.free_memory() == 100
