"""The pages of an Ogg file: where chained recordings meet, and Vorbis comments."""

import shutil
import struct
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, BinaryIO

from windfuse_torch.errors import WindFuseError

MARK = b"OggS"
COMMENTED = ("ogg", "opus", "flac")  # Their tags are Vorbis comments.
_HEAD = 27  # Bytes; the last counts the page's segments, whose sizes follow.
_CRC_POLYNOMIAL = 0x104C11DB7
_KEYS = {"album_artist": "albumartist", "track": "tracknumber", "disc": "discnumber"}


class Link:
    """Reads a recording's pages, up to the next of a chain, at which FFmpeg loses its clock."""

    def __init__(self, file: BinaryIO, first_page: bytes = b"") -> None:
        self.file = file
        self.page = first_page
        self.opening = True
        self.next_page = b""  # The first of the next recording, once this one has ended.

    def read(self, count: int) -> bytes:
        if not self.page and not self.next_page:
            page = _read_page(self.file)
            if _opens(page) and not self.opening:
                self.next_page = page
            else:
                self.page = page
                self.opening = _opens(page)
        data = self.page[:count]
        self.page = self.page[count:]
        return data


def link_starts(file: BinaryIO, name: object) -> list[int]:
    """Return where each recording in a chained file starts."""
    starts = [file.seek(0)]
    opening = True
    while (page := _read_page(file)).startswith(MARK):
        if len(page) < _HEAD or len(page) < _HEAD + page[_HEAD - 1] + sum(_sizes(page)):
            raise WindFuseError(f"{name}: cut off inside an Ogg page")
        if _opens(page) and not opening:
            starts.append(file.tell() - len(page))
        opening = _opens(page)
    return starts


def chapter_tags(chapters: Iterable[Mapping[str, Any]]) -> dict[str, str]:
    """Spell out chapters that count in milliseconds. FFmpeg would make half of them 1 s late."""
    tags = {}
    for index, each in enumerate(chapters):
        minutes, rest = divmod(each["start"], 60_000)
        tags[f"CHAPTER{index:03}"] = f"{minutes // 60:02}:{minutes % 60:02}:{rest / 1000:06.3f}"
        if title := each["metadata"].get("title"):
            tags[f"CHAPTER{index:03}NAME"] = title
    return tags


def copy_with_tags(source: Path, target: Path, tags: Mapping[str, str]) -> None:
    """Copy a Vorbis file that has no tags yet, with those that fit its second page.

    libsndfile knows only ten tags, and a copy made by FFmpeg changes the length.
    """
    with source.open("rb") as file, target.open("wb") as copy:
        copy.write(_read_page(file))
        page = _read_page(file)
        sizes = _sizes(page)
        used = next(index for index, size in enumerate(sizes, 1) if size < 255)
        room = 255 * (254 - len(sizes))
        items = []
        for key, value in tags.items():
            item = f"{_KEYS.get(key.lower(), key).upper()}={value}".encode()
            if key.isascii() and len(item) + 4 <= room:
                items.append(struct.pack("<I", len(item)) + item)
                room -= len(items[-1])
        packet = b"\3vorbis" + struct.pack("<II", 0, len(items)) + b"".join(items) + b"\1"
        table = b"\xff" * (len(packet) // 255) + bytes([len(packet) % 255]) + sizes[used:]
        rest = page[_HEAD + len(sizes) + sum(sizes[:used]) :]
        copy.write(with_checksum(page[: _HEAD - 1] + bytes([len(table)]) + table + packet + rest))
        shutil.copyfileobj(file, copy)


def with_checksum(page: bytes) -> bytes:
    """Return a page with its CRC-32 filled in (RFC 3533)."""
    value = 0
    for byte in page[:22] + bytes(4) + page[26:]:
        value ^= byte << 24
        for _ in range(8):
            value = value << 1 ^ (_CRC_POLYNOMIAL if value >> 31 else 0)
    return page[:22] + struct.pack("<I", value) + page[26:]


def _read_page(file: BinaryIO) -> bytes:
    """Return a page, or a few bytes of whatever stands in its place."""
    page = file.read(_HEAD)
    if len(page) == _HEAD and page.startswith(MARK):
        page += file.read(page[-1])
        page += file.read(sum(_sizes(page)))
    return page


def _sizes(page: bytes) -> bytes:
    """Return a page's segment table."""
    return page[_HEAD : _HEAD + page[_HEAD - 1]]


def _opens(page: bytes) -> bool:
    """Whether a page has the flag for the beginning of a stream."""
    return page.startswith(MARK) and len(page) >= _HEAD and bool(page[5] & 2)
