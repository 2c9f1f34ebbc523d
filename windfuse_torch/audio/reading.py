"""Opens an audio or video file by its content, whatever its name."""

import os
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import BinaryIO

import numpy as np
import soundfile

from windfuse_torch.audio import decoding, ogg, pcm, wav
from windfuse_torch.audio.demuxing import open_container
from windfuse_torch.audio.source import BLOCK, AudioFile, one_after_another
from windfuse_torch.audio.truncation import check_complete
from windfuse_torch.errors import WindFuseError


def open_audio(path: Path) -> AudioFile:
    """Read a file's header, and refuse it in one line if it is no whole audio or video file."""
    if not path.exists():
        cause = "a link that leads to no file" if path.is_symlink() else "no such file"
        raise WindFuseError(f"{path}: {cause}")
    if not path.is_file():
        raise WindFuseError(f"{path}: not an ordinary file")
    try:
        with path.open("rb") as file:
            return one_after_another(list(_parts(path, file, path.stat().st_size)))
    except decoding.Undecodable as error:
        try:
            return _open_with_soundfile(path)
        except (soundfile.SoundFileError, TypeError):
            raise error from None
    except OSError as error:
        raise WindFuseError(f"{path}: cannot read: {error.strerror}") from error


def native_name(path: Path) -> str | bytes:
    """Return a name for soundfile, which takes one that is not valid UTF-8 only as bytes."""
    return str(path) if os.name == "nt" else os.fsencode(path)


def _parts(path: Path, file: BinaryIO, size: int) -> Iterator[AudioFile]:
    """Yield the recordings that the file was joined from; mostly there is one."""
    opening = file.read(12)
    if not opening:
        raise WindFuseError(f"{path}: is empty")
    if wav.is_wav(opening):
        more = True
        while more:
            part, more = _wav_part(path, file, size)
            yield part
    elif opening.startswith(ogg.MARK) and len(starts := ogg.link_starts(file, path)) > 1:
        for start, end in zip(starts, [*starts[1:], size], strict=True):
            yield decoding.open_file(path, partial(open_container, path, start, end))
    else:
        check_complete(file, size, path)
        if opening.startswith(b"RIFX"):  # FFmpeg would take its samples in the wrong byte order.
            raise decoding.Undecodable(f"{path}: not audio, or damaged")
        yield decoding.open_file(path, partial(open_container, path))


def _wav_part(path: Path, file: BinaryIO, size: int) -> tuple[AudioFile, bool]:
    """Read on from a WAV's thirteenth byte. Also returns whether another WAV follows."""
    first = file.tell() - 12
    header = wav.read_header(file, path)
    start = file.tell()
    end, trailer = _end_of_sound(path, file, size, header)
    file.seek(trailer)
    later_chunks, more = wav.read_trailer(file)
    chunks = header.chunks + later_chunks
    subtype = header.subtype
    if subtype is None:
        opener = partial(open_container, path, first, end, open_ended=True)
        return replace(decoding.open_file(path, opener), chunks=chunks), more
    width = header.channels * pcm.SAMPLE_BYTES[subtype]

    def decode() -> Iterator[np.ndarray]:
        with path.open("rb") as source:
            source.seek(start)
            step = BLOCK * width
            data = (source.read(min(step, end - each)) for each in range(start, end, step))
            yield from pcm.decode_stream(data, header.channels, subtype, header.low_24)

    layout = header.rate, header.channels, decode, header.format, header.sample_type
    frames = (end - start) // width
    return AudioFile(path, *layout, frames, exact=True, chunks=chunks, names=header.names), more


def _end_of_sound(path: Path, file: BinaryIO, size: int, header: wav.WavHeader) -> tuple[int, int]:
    """Return where the samples end, and where the chunks after them start."""
    start = file.tell()
    claimed = header.data_bytes or 0
    if claimed > size - start:
        raise WindFuseError(
            f"{path}: cut off: its header claims {claimed} bytes of sound, it has {size - start}"
        )
    # A size can be stale, or have wrapped round at 4 GiB.
    for end in range(start + claimed, size + 1, 1 << 32):
        file.seek(end)
        if (padding := wav.metadata_start(file.read(13), size - end)) is not None:
            return end, end + padding
    # GStreamer appends its tags even where it cannot go back to write the size.
    file.seek(max(start, size - BLOCK))
    _, label, tags = file.read().rpartition(b"LIST")
    tagged = label and int.from_bytes(tags[:4], "little") == len(tags) - 4
    end = size - len(tags) - 4 if tagged else size
    return end, end


def _open_with_soundfile(path: Path) -> AudioFile:
    """Open what FFmpeg cannot: AIFF and Wave64 that it piped, RIFX, free-format MP3."""
    info = soundfile.info(native_name(path))

    def decode() -> Iterator[np.ndarray]:
        try:
            with soundfile.SoundFile(native_name(path)) as file:
                while len(block := file.read(BLOCK, "float32", always_2d=True)):
                    yield block.T
        except soundfile.SoundFileError as error:
            raise WindFuseError(f"{path}: cut off or damaged") from error

    layout = info.samplerate, info.channels, decode, info.format, info.subtype
    return AudioFile(path, *layout, info.frames, exact=info.frames < 2**63 - 1)
