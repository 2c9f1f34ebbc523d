"""What a job's scores rest on: the hashes of its files, and the versions of its libraries."""

import hashlib
import importlib.metadata
import platform
from collections.abc import Sequence
from functools import cache
from pathlib import Path

from windfuse_torch.data.corpus import Entry

_LIBRARIES = ("torch", "numpy", "scipy", "av", "soundfile", "pesq", "pystoi")


def library_versions(mos: bool, recogniser: str | None) -> dict[str, str | None]:
    """Return the versions of what reads and scores the sound; None where it is not installed."""
    names = [
        *_LIBRARIES,
        *(["distillmos"] if mos else []),
        *(["transformers"] if recogniser else []),
    ]
    versions = {"python": platform.python_version()} | {name: _version(name) for name in names}
    return versions | ({"whisper": recogniser} if recogniser else {})


@cache
def _version(package: str) -> str | None:
    try:
        return importlib.metadata.version(package)
    except importlib.metadata.PackageNotFoundError:
        return None


def file_hash(path: Path) -> str:
    """Return the SHA-256 of a file, as `sha256sum` prints it."""
    status = path.stat()
    return _file_hash(path.absolute(), status.st_size, status.st_mtime_ns)


@cache  # The jobs of a sweep share their files.
def _file_hash(path: Path, size: int, modified: int) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def corpus_hash(corpus: Sequence[Entry]) -> str:
    """Return one SHA-256 over the names and the files of a corpus, wherever it lies."""
    digest = hashlib.sha256()
    for entry in corpus:
        line = " ".join([*map(file_hash, entry.files), entry.name])
        digest.update(f"{line}\n".encode("utf-8", "surrogateescape"))
    return digest.hexdigest()
