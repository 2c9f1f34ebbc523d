"""WAV and raw PCM on pipes, where nothing can be sought and no length is known."""

import io
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import soundfile
import torch
from torch import Tensor

from windfuse_torch.audio import wav
from windfuse_torch.audio.reading import BLOCK, check_layout, decode_pcm
from windfuse_torch.audio.writing import Limiter
from windfuse_torch.errors import WindFuseError

NAME = "standard input"
RAW_FORMATS = {"u8": "PCM_U8", "s16le": "PCM_16", "s24le": "PCM_24", "s32le": "PCM_32"}
RAW_FORMATS["f32le"] = "FLOAT"


@dataclass(frozen=True)
class PipeInput:
    file: io.BufferedReader
    rate: int
    channels: int
    subtype: str
    data_bytes: float = math.inf

    def __post_init__(self) -> None:
        check_layout(NAME, self.rate, self.channels)

    @classmethod
    def from_wav(cls, file: io.BufferedReader) -> "PipeInput":
        opening = file.read(12)
        if not wav.is_wav(opening):
            cause = "is not WAV; for raw PCM pass --raw and --rate" if opening else "is empty"
            raise WindFuseError(f"{NAME}: {cause}")
        header = wav.read_header(file, NAME)
        if header.subtype is None:
            raise WindFuseError(f"{NAME}: a piped WAV must hold PCM or float samples")
        return cls(
            file, header.rate, header.channels, header.subtype, header.data_bytes or math.inf
        )

    def blocks(self) -> Iterator[Tensor]:
        """Yield (channels, samples) as soon as any have arrived."""
        width = self.channels * wav.SAMPLE_BYTES[self.subtype]
        pending, remaining, empty = b"", self.data_bytes, True
        while remaining and (data := self.file.read1(int(min(BLOCK, remaining)))):
            pending, remaining = pending + data, remaining - len(data)
            if whole := len(pending) // width * width:
                yield torch.from_numpy(decode_pcm(pending[:whole], self.channels, self.subtype).T)
                pending, empty = pending[whole:], False
        if empty:
            raise WindFuseError(f"{NAME}: holds no samples")


def write_pipe(
    file: io.BufferedWriter, blocks: Iterable[Tensor], rate: int, subtype: str, raw: bool
) -> None:
    """Write each (time,) block at once."""
    limiter = Limiter(subtype)
    header = b"" if raw else wav.streaming_header(rate, subtype)
    for block in blocks:
        encoded = io.BytesIO()
        soundfile.write(encoded, limiter(block), rate, subtype, "LITTLE", "RAW")
        file.write(header + encoded.getvalue())
        file.flush()
        header = b""
    limiter.report("standard output")
