import ctypes
import os
import shutil
import sys

import pytest
from hypothesis import given
from hypothesis import strategies as st

from windfuse_torch.native import cache, compiler, jit
from windfuse_torch.native.cache import cached

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="Linux's permissions and compiler")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    return tmp_path / "windfuse"


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("cc"), reason="no C compiler")
def test_only_a_new_source_flag_compiler_or_processor_compiles(folder, monkeypatch):
    builds, build = [], jit.build
    monkeypatch.setattr(jit, "build", lambda *a: builds.append(1) or build(*a))

    def compiles(value=1, flags=()):
        text, found = f"void f(int *y) {{ *y = {value}; }}", ctypes.c_int()
        builds.clear()
        jit.build_function(text, "f", [ctypes.c_void_p], flags)(ctypes.byref(found))
        assert found.value == value
        return bool(builds)

    assert [compiles(), compiles(), compiles(2), compiles(1, ["-O1"])] == [True, False, True, True]
    monkeypatch.setenv("CC", "cc -g")
    assert compiles()
    monkeypatch.setattr(jit, "_processor", lambda: ["another"])
    assert [compiles(), compiles()] == [True, False]
    assert folder.stat().st_mode & 0o777 == 0o700


@given(st.integers(0, 37), st.booleans())
def test_a_damaged_entry_is_made_again(folder, place, cut):
    shutil.rmtree(folder, ignore_errors=True)
    cached(b"key", lambda: b"before")
    (path,) = folder.iterdir()
    data = bytearray(path.read_bytes())
    data[place] ^= 1
    path.write_bytes(data[:place] if cut else data)
    assert cached(b"key", lambda: b"again") == cached(b"key", lambda: b"never") == b"again"


def test_the_least_used_entries_make_room(folder, monkeypatch):
    monkeypatch.setattr(cache, "MOST_BYTES", 300)
    for key in (b"a", b"b", b"a", b"c"):
        cached(key, lambda: bytes(100))
        for path in folder.iterdir():
            os.utime(path, (0, path.stat().st_mtime - 10))
    assert [cached(key, bytes) for key in (b"a", b"c", b"b")] == [bytes(100), bytes(100), b""]


@pytest.mark.parametrize("fault", ["a file", "open to others", "an entry is a folder"])
def test_a_folder_that_cannot_serve_only_costs_time(fault, folder):
    cached(b"key", lambda: b"before")
    (entry,) = folder.iterdir()
    if fault == "a file":
        shutil.rmtree(folder)
        folder.touch()
    elif fault == "open to others":
        folder.chmod(0o777)
    else:
        entry.unlink()
        entry.mkdir()
    assert cached(b"key", lambda: b"again") == b"again"


def test_cc_keeps_its_backslashes_on_windows(monkeypatch):
    monkeypatch.setenv("CC", r'"C:\Program Files\gcc.exe" -IC:\new\include')
    with monkeypatch.context() as patch:
        patch.setattr(sys, "platform", "win32")
        words = compiler.environment_words("CC")
    assert words == [r"C:\Program Files\gcc.exe", r"-IC:\new\include"]
