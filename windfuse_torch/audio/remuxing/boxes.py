"""Swaps the sound inside an MP4 or a QuickTime file, and leaves every other byte where it is.

FFmpeg's muxer cannot write edit lists with cuts, most cameras' data tracks, or their own boxes.
"""

import math
import shutil
import struct
from collections.abc import Collection, Iterable, Iterator, Sequence
from fractions import Fraction
from pathlib import Path

import numpy as np
from av.stream import Stream

from windfuse_torch.audio.demuxing import open_container
from windfuse_torch.audio.truncation import top_boxes

_NESTED = (b"moov", b"trak", b"mdia", b"minf", b"stbl")
# Boxes that are structure, or that FFmpeg turns into tags and chapters.
_COMMON = b"ftyp moov mdat free skip wide moof mfra sidx styp meta chpl loci name".split()
_CORE = (b"moov", b"mdat")
_EDIT = (">IiI", ">QqI")  # By version: a length, a start or -1 for a pause, and a speed.
_STEP = 1 << 20  # Bytes that are copied at once.
_TAG_MARK = 0xA9  # The "©" that begins the names of QuickTime's tags.


class Box:
    """A box of an ISO base media file. One of `_NESTED` has `children`, any other a `body`."""

    def __init__(self, label: bytes, body: bytes) -> None:
        self.label = label
        self.body = b"" if label in _NESTED else body
        self.children = list(_split(body)) if label in _NESTED else []

    def __getitem__(self, label: bytes) -> "Box":
        """Return the first box of this name, at any depth."""
        return self.all(label)[0]

    def all(self, label: bytes) -> list["Box"]:
        """Return the boxes of this name, from the first depth that has any."""
        direct = [child for child in self.children if child.label == label]
        return direct or [each for child in self.children for each in child.all(label)]

    def __bytes__(self) -> bytes:
        body = self.body + b"".join(map(bytes, self.children))
        return struct.pack(">I4s", 8 + len(body), self.label) + body

    @property
    def after_dates(self) -> int:
        """Where a header's timescale or track number lies; its version sets the dates' width."""
        return 20 if self.body[0] else 12

    @property
    def number(self) -> int:
        """A header's timescale, or in a track header the track's number."""
        return int.from_bytes(self.body[self.after_dates : self.after_dates + 4])

    def duration_at(self, skip: int) -> slice:
        """Return where a header's duration lies, which is `skip` bytes after its dates."""
        start = self.after_dates + skip
        return slice(start, start + (8 if self.body[0] else 4))


def _split(data: bytes) -> Iterator[Box]:
    """Yield the boxes that lie side by side in `data`."""
    position = 0
    while position + 8 <= len(data):
        size, label = struct.unpack_from(">I4s", data, position)
        if size < 8:
            return
        yield Box(label, data[position + 8 : position + size])
        position += size


class Movie:
    """A file's boxes: `spans` gives the label, start and end of the outer ones."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.size = path.stat().st_size
        with path.open("rb") as file:
            self.spans = [span for span in top_boxes(file, self.size) if span[2] <= self.size]
            start, end = self.span(b"moov")
            file.seek(start)
            data = file.read(end - start)
            file.seek(8)
            self.container = "mov" if file.read(4) == b"qt  " else "mp4"
        self.index = Box(b"moov", data[8:])
        self.is_joined = sum(label == b"moov" for label, _, _ in self.spans) > 1
        self.is_understood = bytes(self.index) == data and not self.index.all(b"mvex")
        # What follows is no part of the movie, and its readers count from the file's end.
        self.movie_end = max((end for label, _, end in self.spans if label in _CORE), default=0)

    def can_swap(self, streams: Collection[int]) -> bool:
        """Whether one index tells where all samples lie, and those of `streams` are in no other."""
        numbers = [header.number for header in self.index.all(b"tkhd") if header.body]
        numbered = len(set(numbers)) == len(self.index.all(b"trak"))
        if self.is_joined or not (self.is_understood and numbered):
            return False
        with open_container(self.path, edited=False) as container:
            if not all(container.streams[index].id in numbers for index in streams):
                return False
            places = {stream.index: _places(stream) for stream in container.streams}
        own = np.concatenate([places.pop(index) for index in streams])
        other = np.concatenate([np.empty((0, 2), int), *places.values()])
        # A sample meets none of ours if all that start before its end also end before its start.
        begun = np.searchsorted(np.sort(own[:, 0]), other[:, 1])
        ended = np.searchsorted(np.sort(own[:, 1]), other[:, 0], "right")
        return (
            bool((begun <= ended).all())
            and np.vstack([own, other]).max(initial=0) <= self.movie_end
        )

    def span(self, label: bytes) -> tuple[int, int]:
        """Return the start and end of the first outer box of this name, or zeros."""
        return next((span[1:] for span in self.spans if span[0] == label), (0, 0))

    def private_data(self) -> list[str]:
        """Name what only its maker understands, which FFmpeg passes over."""
        notes = [child for child in self.index.children if child.label == b"udta"]
        labels = [each.label for note in notes for each in _split(note.body)]
        labels += [label for label, _, _ in self.spans]
        whole = self.is_understood and any(self.span(b"mdat"))
        labels += [b"trailer"] if whole and self.size - self.spans[-1][2] > 16 else []
        unknown = [each for each in labels if each not in _COMMON and each[0] != _TAG_MARK]
        names = (each.decode("ascii", "replace").strip() for each in dict.fromkeys(unknown))
        found = [f"the maker's data ({name})" for name in names]
        return found + ["a second movie that was appended"] * self.is_joined


def _places(stream: Stream) -> np.ndarray:
    """Return the start and the end of each sample."""
    edges = ((each.pos, each.pos + each.size) for each in stream.index_entries)
    return np.fromiter(edges, np.dtype((np.int64, 2)))


def swap_sound(
    old: Movie, new: Movie, target: Path, replaced: Sequence[int], removed: Collection[int]
) -> None:
    """Write `old` with the tracks of `new` for the streams `replaced`, and without those `removed`.

    The old sound and index are wiped, and the new ones follow.
    """
    with open_container(old.path, edited=False) as container:
        streams = {index: container.streams[index] for index in (*replaced, *removed)}
        numbers = {index: stream.id for index, stream in streams.items()}
        wiped = np.concatenate([*map(_places, streams.values()), [old.span(b"moov")]])
    tracks = {track[b"tkhd"].number: track for track in old.index.all(b"trak")}
    movie_end = old.movie_end
    (first, last) = new.span(b"mdat")
    scale = Fraction(old.index[b"mvhd"].number, new.index[b"mvhd"].number)
    for index, track in zip(replaced, new.index.all(b"trak"), strict=True):
        _take_sound(tracks[numbers[index]], track, movie_end - first, scale)
    for index in removed:
        old.index.children.remove(tracks[numbers[index]])
    start, end = old.span(b"moov")
    shutil.copyfile(old.path, target)
    with target.open("rb+") as file:
        for position, stop in wiped:
            file.seek(position)
            file.write(bytes(stop - position))
        file.seek(start)
        file.write(struct.pack(">I4s", end - start, b"free"))
        file.seek(movie_end)
        file.writelines(_bytes_of(new.path, first, last))
        file.write(bytes(old.index))
        file.writelines(_bytes_of(old.path, movie_end, old.size))


def _bytes_of(path: Path, start: int, end: int) -> Iterable[bytes]:
    with path.open("rb") as file:
        file.seek(start)
        yield from (file.read(min(_STEP, end - each)) for each in range(start, end, _STEP))


def _take_sound(track: Box, new: Box, shift: int, scale: Fraction) -> None:
    """Give `track` the samples of `new`, whose bytes move by `shift`.

    It keeps its number, flags, references, language and names.
    """
    for table in new.all(b"stco") or new.all(b"co64"):
        offsets = np.frombuffer(table.body[8:], ">u4" if table.label == b"stco" else ">u8")
        moved = (offsets.astype(np.int64) + shift).astype(">u8")
        table.label = b"co64"
        table.body = table.body[:8] + moved.tobytes()
    header = new[b"tkhd"]
    old = track[b"tkhd"]
    span = header.duration_at(8)
    own = old.duration_at(8)
    width = own.stop - own.start
    duration = min(math.ceil(int.from_bytes(header.body[span]) * scale), 256**width - 1)
    old.body = old.body[: own.start] + duration.to_bytes(width) + old.body[own.stop :]
    track[b"mdhd"].body = new[b"mdhd"].body[:-4] + track[b"mdhd"].body[-4:]
    track[b"stbl"].children = new[b"stbl"].children
    others = [child for child in track.children if child.label not in (b"tkhd", b"edts")]
    track.children = [old, *(_rescaled(edits, scale) for edits in new.all(b"edts")), *others]


def _rescaled(edits: Box, scale: Fraction) -> Box:
    """Put an edit list on the movie's coarser clock. FFmpeg would round the sound's end off."""
    table = next(_split(edits.body)).body
    spans = [
        (round(ticks * scale) if start < 0 else math.ceil(ticks * scale), start, speed)
        for ticks, start, speed in struct.iter_unpack(_EDIT[table[0]], table[8:])
    ]
    version = int(max(map(max, spans)) >= 2**31)
    rows = b"".join(struct.pack(_EDIT[version], *each) for each in spans)
    return Box(b"edts", bytes(Box(b"elst", bytes([version]) + table[1:8] + rows)))
