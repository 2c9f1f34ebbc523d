"""A cache of compiled libraries in the user's cache folder. Any fault there only costs time."""

import hashlib
import os
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from platformdirs import user_cache_path

from windfuse_torch.errors import WindFuseError
from windfuse_torch.files import atomic_path

MOST_BYTES = 32 << 20


def private_folder() -> Path | None:
    """Return the cache folder, or None if others can write there: what it holds is run."""
    try:
        folder = user_cache_path("windfuse", appauthor=False, opinion=False)
        folder.mkdir(0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except (OSError, RuntimeError):
        return None
    shared = sys.platform != "win32" and (status.st_uid != os.getuid() or status.st_mode & 0o022)
    return None if shared else folder


def cached(key: bytes, make: Callable[[], bytes]) -> bytes:
    """Return what `make` gave for this key before, or else call it."""
    if (folder := private_folder()) is None:
        return make()
    name = hashlib.sha256(key)
    path = folder / name.hexdigest()
    size = name.digest_size

    def checksum(content: bytes) -> bytes:
        return hashlib.sha256(name.digest() + content).digest()

    with suppress(OSError):
        stored = path.read_bytes()
        if stored[:size] == checksum(stored[size:]):
            with suppress(OSError):
                os.utime(path)
            return stored[size:]
    content = make()
    with suppress(OSError, WindFuseError):
        with atomic_path(path) as partial:
            partial.write_bytes(checksum(content) + content)
        _evict_least_recently_used(folder)
    return content


def _evict_least_recently_used(folder: Path) -> None:
    """Delete the oldest entries, until the rest fit into `MOST_BYTES`."""
    total = 0
    for path in sorted(folder.iterdir(), key=lambda each: -each.stat().st_mtime_ns):
        total += path.stat().st_size
        if total > MOST_BYTES:
            path.unlink()
