"""Files, caches, memory caps and signals: what the machine may do to the package."""

import errno
import io
import json
import os
import stat
import sys
import tracemalloc
import zipfile
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from helpers import ROOT, state
from strawberryfields import ops

import sf_bosonic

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
