"""Truncation checks: whether a file is as long as its headers claim.

FFmpeg reads what there is, and does not tell if it is all.
"""

import struct
from collections.abc import Iterator
from typing import BinaryIO, Literal

from windfuse_torch.errors import WindFuseError

# What sox, GStreamer, arecord and others write until they know the size, give or take a header.
_PLACEHOLDERS = (0x7F000000, 0x7FFF0000, 0x7FFFF000, 0x80000000)
_HEADER_SLACK = 4096  # Bytes
_ASF = bytes.fromhex("3026b2758e66cf11")
_XING_OFFSETS = (13, 21, 36)  # By MPEG version and number of channels.
_MATROSKA = b"\x1a\x45\xdf\xa3"
_MATROSKA_SEGMENT = b"\x18\x53\x80\x67"
_ASF_PROPERTIES = bytes.fromhex("a1dcab8c47a9cf118ee400c00c205365")


def is_placeholder(size: int) -> bool:
    """Whether a size in a header only says that the writer did not know it."""
    if size == 0 or 2**32 - 64 <= size < 2**32 or size >= 2**63 - 1:
        return True
    return any(abs(size - each) < _HEADER_SLACK for each in _PLACEHOLDERS)


def id3_size(data: bytes) -> int:
    """Return the size of the ID3v2 tag that opens `data`, or 0."""
    if len(data) < 10 or not data.startswith(b"ID3"):
        return 0
    return 10 + sum(byte << shift for byte, shift in zip(data[6:10], (21, 14, 7, 0), strict=True))


def check_complete(file: BinaryIO, size: int, name: object) -> None:
    """Refuse a file of `size` bytes that is shorter than it claims, or cannot be read whole."""
    if (claimed := _claimed_size(file, size)) > size + 1:  # Some writers omit a padding byte.
        raise WindFuseError(f"{name}: cut off: its header claims {claimed} bytes, it has {size}")
    if second := _second_flv(file):
        raise WindFuseError(f"{name}: another FLV file begins at byte {second}; split it there")


def _second_flv(file: BinaryIO) -> int:
    """Return where a joined part starts, or 0. FFmpeg would end there without a word."""
    head = _read(file, 0, 9)
    if not head.startswith(b"FLV"):
        return 0
    position = int.from_bytes(head[5:]) + 4
    while len(tag := _read(file, position, 4)) == 4 and tag != b"FLV\x01":
        position += 15 + int.from_bytes(tag[1:])
    return position if len(tag) == 4 else 0


def _read(file: BinaryIO, position: int, count: int) -> bytes:
    file.seek(position)
    return file.read(count)


def _size(data: bytes, order: Literal["little", "big"] = "big") -> int:
    """Read a size field, or return 0 for a placeholder."""
    size = int.from_bytes(data, order)
    return 0 if is_placeholder(size) else size


def _claimed_size(file: BinaryIO, size: int) -> int:
    """Return the least size that the file's headers call for."""
    head = _read(file, 0, 4096)
    if head.startswith((b"FORM", b"RIFX")):
        return 8 + _size(head[4:8])
    if head.startswith(b"RIFF"):
        return 8 + _size(head[4:8], "little")
    if head.startswith(b"riff"):
        return _size(head[16:24], "little")
    if head.startswith(b".snd"):
        return _size(head[4:8]) + _size(head[8:12])
    if head.startswith(_ASF):
        return _size(head.partition(_ASF_PROPERTIES)[2][24:32], "little")
    if head.startswith(b"caff"):
        return _caf_size(file, size)
    if head.startswith(_MATROSKA):
        return _matroska_size(head)
    if head[4:8] in (b"ftyp", b"moov", b"mdat", b"wide"):
        return _mp4_size(file, size)
    return _mp3_size(file, id3_size(head))


def _caf_size(file: BinaryIO, size: int) -> int:
    """Return where a CAF's data chunk ends."""
    position = 8
    while position + 12 <= size:
        label, length = struct.unpack(">4sq", _read(file, position, 12))
        position += 12 + max(0, length)
        if label == b"data":
            return position
    return 0


def _matroska_size(head: bytes) -> int:
    """Return where a Matroska file's segment ends, or 0 if that is left open."""
    before, _, rest = head.partition(_MATROSKA_SEGMENT)
    width = 9 - rest[0].bit_length() if rest else 0
    unknown = (1 << 7 * width) - 1
    length = int.from_bytes(rest[:width]) & unknown
    return 0 if length == unknown else len(before) + 4 + width + length


def top_boxes(file: BinaryIO, size: int) -> Iterator[tuple[bytes, int, int]]:
    """Yield the label, start and end of an MP4's outer boxes, up to one that has no size."""
    start = 0
    while start + 8 <= size:
        length, label, long_length = struct.unpack(">I4sQ", _read(file, start, 16).ljust(16))
        if (length := long_length if length == 1 else length) < 8:
            return
        yield label, start, start + length
        start += length


def _mp4_size(file: BinaryIO, size: int) -> int:
    """Return where an MP4's last box of index or media ends."""
    known = (b"moov", b"moof", b"mdat")  # Cameras append data that are not boxes.
    return max((end for label, _, end in top_boxes(file, size) if label in known), default=0)


def _mp3_size(file: BinaryIO, start: int) -> int:
    """Return the size in an MP3's Xing tag, which follows the first frame's side information."""
    frame = _read(file, start, 52)
    for tag in (frame[offset : offset + 16] for offset in _XING_OFFSETS):
        if frame[:1] == b"\xff" and tag[:7] in (b"Xing\0\0\0", b"Info\0\0\0") and len(tag) == 16:
            # Some writers count the ID3 tag, so it is not added.
            return int.from_bytes(tag[12:]) if tag[7] & 3 == 3 else 0
    return 0
