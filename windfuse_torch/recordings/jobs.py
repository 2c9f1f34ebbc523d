"""Which files of a folder are enhanced, and what each output is called."""

import glob
import os
import unicodedata
import warnings
from collections.abc import Iterator, Mapping, Sequence
from itertools import count, takewhile
from pathlib import Path
from typing import NamedTuple

from windfuse_torch.audio.decoding import Undecodable
from windfuse_torch.audio.encodings import own_suffix
from windfuse_torch.audio.finding import files_in_folder, is_audio
from windfuse_torch.audio.reading import open_audio
from windfuse_torch.errors import WindFuseError, WindFuseWarning
from windfuse_torch.recordings.ledger import Ledger


class Job(NamedTuple):
    """One input, the file of its contact sensor if it has one, and its output."""

    source: Path
    contact: Path | None
    target: Path
    asked: Path | None = None  # The output's name before any number was added.

    @property
    def inputs(self) -> list[Path]:
        return [self.source, *filter(None, [self.contact])]


def output_suffix(source: Path, kind: str) -> str:
    """Return the suffix of an input's output. `kind` is a suffix without its dot, or "same"."""
    if kind != "same":
        return f".{kind}"
    suffix = own_suffix(source) if is_audio(source) else _suffix_by_content(source)
    if suffix != source.suffix:
        notice = f"{source}: its own type cannot be written, so the output is a {suffix}"
        warnings.warn(notice, WindFuseWarning, stacklevel=2)
    return suffix


def _suffix_by_content(source: Path) -> str:
    """Return the type nearest to a file with an unknown suffix, such as a camera's own."""
    try:
        audio = open_audio(source)
    except WindFuseError:  # Its job will tell why.
        return ".wav"
    if not audio.has_picture:
        return ".wav"
    return ".mp4" if audio.format == "MOV" else ".mkv"


def folder_jobs(
    folder: Path, contact_folder: Path | None, output: Path, kind: str = "same"
) -> tuple[list[Job], list[Path]]:
    """Mirror a folder's sound under `output`, with a target of its own for each file.

    Returns the jobs, and the names of the files that hold no sound.
    """
    if output.exists() and (not output.is_dir() or output.samefile(folder)):
        raise WindFuseError(f"{output}: the output must be a folder other than the input")
    others = [_real(each) for each in (output, contact_folder) if each]
    excluded = [each for each in others if not _real(folder).is_relative_to(each)]
    names: list[Path] = []
    skipped: list[Path] = []
    for path in files_in_folder(folder):
        if not any(map(_real(path.parent).is_relative_to, excluded)):
            (names if _has_sound(path) else skipped).append(path.relative_to(folder))
    if not names:
        raise WindFuseError(f"{folder}: no audio files found")
    wanted = {name: name.with_suffix(output_suffix(folder / name, kind)) for name in names}
    targets = _without_clashes(wanted)
    jobs = [
        Job(
            folder / name,
            contact_folder and _partner(contact_folder / name),
            output / targets[name],
            output / wanted[name],
        )
        for name in names
    ]
    return jobs, skipped


def unfinished(jobs: Sequence[Job], ledger: Ledger, renumber: bool) -> list[Job]:
    """Return the jobs whose output has not been made from their input.

    With `renumber`, one whose name is taken by another input's output gets the next free number.
    """
    left = []
    taken = {_key(job.target) for job in jobs}
    for job in jobs:
        asked = job.asked or job.target
        names = takewhile(lambda name: name.exists() or _key(name) in taken, _numbered(asked))
        if ledger.find(job.inputs, list(filter(Path.is_file, names if renumber else [asked]))):
            continue
        if renumber and job.target.is_file():
            free = (each for each in _numbered(asked) if not each.exists())
            job = job._replace(target=next(each for each in free if _key(each) not in taken))
            taken.add(_key(job.target))
        left.append(job)
    return left


def _numbered(name: Path) -> Iterator[Path]:
    """Yield `a.wav`, `a_2.wav`, `a_3.wav` and so on."""
    yield name
    yield from (name.with_stem(f"{name.stem}_{number}") for number in count(2))


def _key(name: Path) -> str:
    """Return what tells names apart. Many disks ignore case and accent encoding."""
    return unicodedata.normalize("NFC", str(name)).casefold()


def _real(path: Path) -> Path:
    """Follow all links. Before Python 3.13, `Path.resolve` raises for a link to itself."""
    return Path(os.path.realpath(path))


def _has_sound(path: Path) -> bool:
    """Whether a file is worth a job: by its suffix, or failing that by its content."""
    if is_audio(path):
        return True
    if not path.is_file() or not path.stat().st_size:
        return False
    try:
        with warnings.catch_warnings(action="ignore", category=WindFuseWarning):
            open_audio(path)
    except Undecodable:
        return False
    except Exception:  # It may be sound that is cut off. Its job will tell, and spare the others.
        return True
    return True


def _without_clashes(wanted: Mapping[Path, Path]) -> dict[Path, Path]:
    """Map each input to its wanted output, with a number added where that is taken."""
    targets = {}
    taken = set()
    # Files that can keep their name choose first.
    for name in sorted(wanted, key=lambda name: wanted[name] != name):
        targets[name] = next(each for each in _numbered(wanted[name]) if _key(each) not in taken)
        taken.add(_key(targets[name]))
    return targets


def _partner(path: Path) -> Path:
    """Return the contact file of this name.

    A camera and a recorder differ in suffix, so `a.wav` stands in for a missing `a.mp4`.
    """
    if path.exists():
        return path
    found = path.parent.glob(f"{glob.escape(path.stem)}.*")
    others = [each for each in found if each.stem == path.stem and is_audio(each)]
    return others[0] if len(others) == 1 else path
