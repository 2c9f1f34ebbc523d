"""WAV headers, for what libsndfile does not judge: pipes, and files that were never finished."""

import struct
from dataclasses import dataclass
from typing import BinaryIO

from windfuse_torch.errors import WindFuseError

SAMPLE_BYTES = {"PCM_U8": 1, "PCM_16": 2, "PCM_24": 3, "PCM_32": 4, "FLOAT": 4, "DOUBLE": 8}
_SUBTYPES = {(1 if "PCM" in name else 3, size): name for name, size in SAMPLE_BYTES.items()}
_UNKNOWN = 0xFFFFFFFF
_LARGEST_CHUNK = 64 << 20


@dataclass(frozen=True)
class WavHeader:
    rate: int
    channels: int
    subtype: str | None  # None for compressed data.
    data_bytes: int | None  # None where the writer did not know.


def is_wav(opening: bytes) -> bool:
    return opening[:4] in (b"RIFF", b"RF64", b"BW64") and opening[8:12] == b"WAVE"


def read_header(file: BinaryIO, name: str) -> WavHeader:
    """Read from the thirteenth byte to the first sample, without seeking."""

    def take(count: int) -> bytes:
        if count > _LARGEST_CHUNK:
            raise WindFuseError(f"{name}: damaged: a header chunk claims {count} bytes")
        data = file.read(count)
        if len(data) < count:
            raise WindFuseError(f"{name}: cut off inside its header")
        return data

    layout, long_size = b"", None
    while True:
        label, size = struct.unpack("<4sI", take(8))
        if label == b"data":
            break
        body = take(size + size % 2)
        if label == b"fmt ":
            layout = body
        elif label == b"ds64" and size >= 16:
            long_size = int.from_bytes(body[8:16], "little")
    if len(layout) < 16:
        raise WindFuseError(f"{name}: damaged: its header does not describe the samples")
    code, channels, rate, _, block, bits = struct.unpack("<HHIIHH", layout[:16])
    if code == 0xFFFE:
        code = int.from_bytes(layout[24:26], "little")
    if size == _UNKNOWN and long_size is not None:
        size = long_size
    # Recorders write zero, or a figure near 2 or 4 GiB, until they know the size.
    open_ended = size in (0, _UNKNOWN, 2**64 - 1) or 0x7FFFF000 - block <= size <= 0x80000000
    subtype = _SUBTYPES.get((code, -(-bits // 8)))
    return WavHeader(rate, channels, subtype, None if open_ended else size)


def streaming_header(rate: int, subtype: str) -> bytes:
    """Return the header of a mono WAV whose length is not known yet."""
    size, code = SAMPLE_BYTES[subtype], 1 if "PCM" in subtype else 3
    layout = struct.pack("<IHHIIHH", 16, code, 1, rate, rate * size, size, 8 * size)
    unknown = _UNKNOWN.to_bytes(4, "little")
    return b"RIFF" + unknown + b"WAVEfmt " + layout + b"data" + unknown
