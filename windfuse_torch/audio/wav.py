"""The chunks of a WAV: its header, read and written without seeking, and its metadata."""

import struct
from collections.abc import Sequence
from dataclasses import dataclass
from typing import BinaryIO

from windfuse_torch.audio.pcm import FLOATS, INTEGERS, SAMPLE_BYTES
from windfuse_torch.audio.source import Chunk, Names, check_layout
from windfuse_torch.audio.truncation import is_placeholder
from windfuse_torch.errors import WindFuseError

FAMILY = ("WAV", "WAVEX", "RF64")
LARGEST_RIFF = 0xFFFFFFFF
_UNKNOWN = 0xFFFFFFFF
_CODES = dict.fromkeys(INTEGERS, 1) | dict.fromkeys(FLOATS, 3) | {"ALAW": 6, "ULAW": 7}
_SUBTYPES = {(_CODES[name], size): name for name, size in SAMPLE_BYTES.items()}
_EXTENSIBLE = 0xFFFE
_GUID_END = bytes.fromhex("00001000800000aa00389b71")
# In the order of a channel mask's bits, which is also the order of the channels.
SPEAKERS = tuple("FL FR FC LFE BL BR FLC FRC BC SL SR TC TFL TFC TFR TBL TBC TBR".split())
B_FORMAT = ("AMBI0", "AMBI3", "AMBI1", "AMBI2")  # W, X, Y, Z
_B_FORMAT_END = bytes.fromhex("2107d3118644c8c1ca000000")
_LARGEST_CHUNK = 64 << 20
# Chunks on the old samples: their format, padding, peak levels, checksums and channel map.
_STALE = b"fmt ,fact,ds64,data,JUNK,junk,PAD ,FLLR,PEAK,levl,MD5 ,chna".split(b",")
_USUAL = (b"bext", b"iXML", b"LIST", b"id3 ", b"ID3 ", b"cue ", b"cart", b"_PMX")


@dataclass(frozen=True)
class WavHeader:
    """What a WAV says before its first sample."""

    format: str
    rate: int
    channels: int
    subtype: str | None  # None for compressed data.
    low_24: bool  # As `pcm.decode_stream` takes it.
    data_bytes: int | None  # None where the writer did not know.
    chunks: list[Chunk]
    names: Names

    @property
    def sample_type(self) -> str:
        """The subtype that holds the sound, without padding."""
        return "PCM_24" if self.low_24 else self.subtype or "PCM_16"


def is_wav(opening: bytes) -> bool:
    """Whether these first 12 bytes open a WAV."""
    return opening[:4] in (b"RIFF", b"RF64", b"BW64") and opening[8:12] == b"WAVE"


def is_label(label: bytes) -> bool:
    """Whether four bytes could name a chunk."""
    return len(label) == 4 and all(32 <= letter < 127 for letter in label)


def read_header(file: BinaryIO, name: object) -> WavHeader:
    """Read from the thirteenth byte to the first sample."""

    def take(count: int) -> bytes:
        if count > _LARGEST_CHUNK:
            raise WindFuseError(f"{name}: damaged: a header chunk claims {count} bytes")
        data = file.read(count)
        if len(data) < count:
            raise WindFuseError(f"{name}: cut off inside its header")
        return data

    chunks = []
    size = 0
    while True:
        opening = take(8)
        if size % 2 and not is_label(opening[:1] * 4):  # Writers disagree about the padding byte.
            opening = opening[1:] + take(1)
        label, size = struct.unpack("<4sI", opening)
        if label == b"data":
            break
        chunks.append((label, take(size)))
    layout, sizes = (dict(chunks).get(label, b"") for label in (b"fmt ", b"ds64"))
    if len(layout) < 16:
        raise WindFuseError(f"{name}: damaged: its header does not describe the samples")
    code, channels, rate, _, block, bits = struct.unpack("<HHIIHH", layout[:16])
    check_layout(name, rate, channels)
    low_24 = (code, bits, block) == (1, 24, 4 * channels)
    container = "RF64" if sizes else "WAVEX" if code == _EXTENSIBLE else "WAV"
    names: Names = ()
    if code == _EXTENSIBLE:
        code, mask = (int.from_bytes(each, "little") for each in (layout[24:26], layout[20:24]))
        placed = [name for bit, name in enumerate(SPEAKERS) if mask >> bit & 1 and channels > 1]
        names = B_FORMAT if layout[28:40] == _B_FORMAT_END else tuple(placed)
    if size == _UNKNOWN and sizes:
        size = int.from_bytes(sizes[8:16], "little")
    padded = (bits, block) == (24, 4 * channels)
    subtype = _SUBTYPES.get((code, 4 if padded else -(-bits // 8)))
    known = None if is_placeholder(size) else size
    kept = [chunk for chunk in chunks if chunk[0] not in _STALE and is_label(chunk[0])]
    return WavHeader(container, rate, channels, subtype, low_24, known, kept, names)


def metadata_start(following: bytes, room: float) -> int | None:
    """Return where metadata starts in the bytes that follow the sound, or None if it goes on.

    `room` counts all bytes that follow.
    """
    for start in (0, 1):
        label = following[start : start + 4]
        size = following[start + 4 : start + 8]
        if len(size) < 4 or label in _USUAL or is_wav(following[start:]):
            return start
        if label.startswith((b"ID3", b"TAG", b"APET")) and room < _LARGEST_CHUNK:
            return start
        if is_label(label) and int.from_bytes(size, "little") <= min(room, _LARGEST_CHUNK):
            return start
    return None


def read_trailer(file: BinaryIO) -> tuple[list[Chunk], bool]:
    """Read the chunks after the sound.

    Returns those to keep, and whether another WAV follows, whose first 12 bytes are then read.
    """
    chunks: list[Chunk] = []
    opening = b""
    while not is_wav(opening := opening + file.read(12 - len(opening))):
        label = opening[:4]
        size = int.from_bytes(opening[4:8], "little")
        if not is_label(label) or size > _LARGEST_CHUNK:
            return chunks, False
        rest = opening[8:] + file.read(max(0, size - 3))
        if label not in _STALE and len(rest) >= size:
            chunks.append((label, rest[:size]))
        opening = rest[size:].removeprefix(b"\0")
    return chunks, True


def packed(chunks: Sequence[Chunk]) -> bytes:
    """Return chunks as they lie in a file, each padded to an even size."""
    return b"".join(
        label + struct.pack("<I", len(body)) + body + bytes(len(body) % 2) for label, body in chunks
    )


def header(
    container: str,
    rate: int,
    names: Names,
    subtype: str,
    chunks: Sequence[Chunk] = (),
    frames: int | None = None,
    trailer: int = 0,
    growing: bool = False,
) -> bytes:
    """Return all that precedes the samples. Its length does not depend on `frames`.

    `trailer` counts the bytes after the samples. With `growing`, the header has room to become
    RF64, and does when RIFF cannot hold the size.
    """
    channels = len(names)
    mask = sum(1 << SPEAKERS.index(n) for n in names if n in SPEAKERS)
    bits = 8 * SAMPLE_BYTES[subtype]
    block = channels * SAMPLE_BYTES[subtype]
    code = _CODES[subtype]
    extensible = container == "WAVEX" or names == B_FORMAT or mask not in (0, 3, 4)
    layout = struct.pack(
        "<HHIIHH", _EXTENSIBLE if extensible else code, channels, rate, rate * block, block, bits
    )
    if extensible:
        layout += struct.pack("<HHII", 22, bits, mask, code)
        layout += _B_FORMAT_END if names == B_FORMAT else _GUID_END
    body = packed([(b"fmt ", layout)])
    if code != 1 and frames is not None:  # The standard asks more of what is not integer PCM.
        count = struct.pack("<I", min(frames, _UNKNOWN))
        body = packed([(b"fmt ", layout.ljust(18, b"\0")), (b"fact", count)])
    metadata = packed(chunks)
    label = b"RIFF"
    total = _UNKNOWN
    size = _UNKNOWN
    if frames is not None:
        spare = packed([(b"JUNK", bytes(28))] if growing or container == "RF64" else [])
        size = frames * block
        total = 12 + len(spare) + len(body) + len(metadata) + size + trailer
        if spare and (container == "RF64" or total > LARGEST_RIFF):
            spare = packed([(b"ds64", struct.pack("<QQQI", total, size, frames, 0))])
            label = b"RF64"
            total = _UNKNOWN
            size = _UNKNOWN
            # In RF64, libsndfile does not skip a padding byte unless the size counts it.
            metadata = packed([(name, data + bytes(len(data) % 2)) for name, data in chunks])
        body = spare + body
    opening = label + struct.pack("<I", total) + b"WAVE"
    return opening + body + metadata + b"data" + struct.pack("<I", size)
