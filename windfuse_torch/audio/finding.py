"""From a folder, a glob or a list to audio files."""

import csv
import glob
import os
import warnings
from collections.abc import Sequence
from os import PathLike
from pathlib import Path

from windfuse_torch.audio.encodings import VIDEO_SUFFIXES, WRITABLE_SUFFIXES
from windfuse_torch.errors import WindFuseError, WindFuseWarning
from windfuse_torch.files import read_text

# Names only pick files out of a folder; the content decides how they are read.
_READ_ONLY = ".aac .ac3 .eac3 .amr .ape .mp2 .mka .spx .tta .weba .wma .wv".split()
AUDIO_SUFFIXES = WRITABLE_SUFFIXES.union(VIDEO_SUFFIXES, _READ_ONLY)
LIST_SUFFIXES = (".txt", ".lst", ".list")
Source = str | PathLike[str] | Sequence[str | PathLike[str]]


def is_audio(path: Path) -> bool:
    """Whether a file has the suffix of sound or video."""
    return path.suffix.lower() in AUDIO_SUFFIXES and not path.is_dir()


def files_in_folder(folder: Path) -> list[Path]:
    """Return the files under `folder`, at any depth, without what is hidden.

    Linked folders are followed, but none twice, and none that leads into or above `folder`.
    """
    root = folder.resolve()
    files: list[Path] = []
    visited = {root}

    def is_new(path: Path) -> bool:
        real = path.resolve()
        leads_back = path.is_symlink() and (real.is_relative_to(root) or real in root.parents)
        if leads_back or real in visited:
            return False
        visited.add(real)
        return True

    def unreadable(error: OSError) -> None:
        notice = f"{error.filename}: skipped, since it cannot be read: {error.strerror}"
        warnings.warn(notice, WindFuseWarning, stacklevel=2)

    for parent, folders, names in os.walk(folder, onerror=unreadable, followlinks=True):
        folders[:] = [n for n in sorted(folders) if n[0] != "." and is_new(Path(parent, n))]
        files += [Path(parent, name) for name in names if name[0] != "."]
    return sorted(files)


def find_audio(source: Source) -> list[Path]:
    """Resolve a file, a folder, a glob, a text file with a path per line, or several of these."""
    if not isinstance(source, str | PathLike):
        if not source:
            raise WindFuseError("the list of audio files is empty")
        return [path for each in source for path in find_audio(each)]
    path = Path(source).expanduser()
    if path.is_dir():
        found = list(filter(is_audio, files_in_folder(path)))
    elif path.exists():
        found = _listed(path) if path.suffix.lower() in LIST_SUFFIXES else [path]
    elif glob.has_magic(str(path)):
        found = sorted(filter(is_audio, map(Path, glob.glob(str(path), recursive=True))))
    else:
        raise WindFuseError(f"{path}: no such file or folder")
    if not found:
        raise WindFuseError(f"{path}: no audio files found")
    return found


def _listed(listing: Path) -> list[Path]:
    """Relative paths count from the list's folder, and failing that from the current one."""
    found = []
    for number, line in enumerate(read_text(listing).split("\n"), 1):
        name = line.strip(" \t\u00a0\ufeff\x1a")
        if name.startswith('"'):  # As Windows copies a path.
            name = next(csv.reader([name]))[0]
        if not name or name.startswith("#"):
            continue
        spellings = (Path(name).expanduser(), Path(name.replace("\\", "/")))
        places = [folder / each for each in spellings for folder in (listing.parent, Path())]
        path = next((place for place in places if place.is_file()), None)
        if path is None:
            raise WindFuseError(f"{listing}: line {number}: no such file: {name}")
        found.append(path)
    return found
