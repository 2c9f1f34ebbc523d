"""Writing files whole or not at all, and reading text."""

import os
import uuid
from collections.abc import Container, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import webencodings

from windfuse_torch.errors import WindFuseError


def identity(file: Path | int) -> tuple[int, int]:
    """Return what every name, link and descriptor of one file shares."""
    status = os.stat(file)
    return status.st_dev, status.st_ino


def refuse_input(target: Path, inputs: Container[tuple[int, int]]) -> None:
    """Refuse an output that is one of the `inputs`, which are given by their `identity`."""
    if target.exists() and identity(target) in inputs:
        raise WindFuseError(f"{target}: this is an input, and is never replaced")


def check_writable(path: Path, overwrite: bool) -> None:
    """Refuse a path that exists, unless it is an ordinary file that may be replaced."""
    if not path.exists():
        return
    if not path.is_file():
        raise WindFuseError(f"{path}: exists and is not an ordinary file")
    if not overwrite:
        raise WindFuseError(f"{path}: exists already; pass --overwrite to replace it")


@contextmanager
def atomic_path(path: Path, overwrite: bool = True) -> Iterator[Path]:
    """Yield a hidden name to write to; it becomes `path` only if the block succeeds."""
    check_writable(path, overwrite)
    partial = path.with_name(f".windfuse-{uuid.uuid4().hex[:12]}{path.suffix}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        partial.touch()
        yield partial
        with partial.open("rb+") as file:
            os.fsync(file.fileno())
        check_writable(path, overwrite)
        partial.replace(path)
    except OSError as error:
        raise WindFuseError(f"{path}: cannot write: {error.strerror or error}") from error
    finally:
        with suppress(OSError):
            partial.unlink()


def write_text(path: Path, text: str) -> None:
    """Write UTF-8, whole or not at all."""
    with atomic_path(path) as partial:
        partial.write_bytes(text.encode("utf-8", "backslashreplace"))


def read_text(path: Path) -> str:
    """Read UTF-8, or UTF-16 with a byte-order mark, with any line ending."""
    try:
        text, _ = webencodings.decode(path.read_bytes(), "utf-8", errors="strict")
    except OSError as error:
        raise WindFuseError(f"{path}: cannot read: {error.strerror}") from error
    except UnicodeDecodeError as error:
        line = error.object.count(b"\n", 0, error.start) + 1
        raise WindFuseError(f"{path}: line {line} is not UTF-8; save the file as UTF-8") from error
    if "\0" in text:  # No text has one, but most of UTF-16 and UTF-32 would pass for UTF-8.
        raise WindFuseError(f"{path}: is not UTF-8 text; save the file as UTF-8")
    return text.replace("\r\n", "\n").replace("\r", "\n")
