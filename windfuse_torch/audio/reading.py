"""Audio files as checked blocks of samples. No size from a header is ever allocated."""

import io
import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

import numpy as np
import soundfile
import torch
from torch import Tensor

from windfuse_torch.audio import wav
from windfuse_torch.errors import WindFuseError, import_extra, one_line
from windfuse_torch.functional.resampling import HIGHEST_RATE, LOWEST_RATE

MOST_CHANNELS = 64
MOST_HOURS = 100
LARGEST_SAMPLE = 1e10
BLOCK = 1 << 16
SOUNDFILE_SUFFIXES = frozenset(
    ".wav .wave .bwf .rf64 .w64 .flac .aif .aiff .aifc .caf .au .ogg .oga .opus .mp3".split()
)
PYAV_SUFFIXES = frozenset(".m4a .aac .mp4 .m4v .mov .mkv .mka .webm .avi .3gp .wma".split())


@dataclass(frozen=True)
class AudioFile:
    """A readable file. `frames` may be an estimate, for lossy formats."""

    path: Path
    rate: int
    channels: int
    frames: int
    format: str
    subtype: str
    decode: Callable[[], Iterator[np.ndarray]]

    def blocks(self) -> Iterator[Tensor]:
        """Yield float32 (channels, samples) blocks from the start."""
        done = 0
        for block in self.decode():
            valid = np.abs(block) < LARGEST_SAMPLE
            if not valid.all():
                second = (done + int(valid.all(1).argmin())) / self.rate
                raise WindFuseError(f"{self.path}: has NaN or infinite samples at {second:.2f} s")
            done += len(block)
            yield torch.from_numpy(np.ascontiguousarray(block.T))
        if not done:
            raise WindFuseError(f"{self.path}: is empty: it holds no samples")


def check_layout(name: object, rate: int, channels: int) -> None:
    if not LOWEST_RATE <= rate <= HIGHEST_RATE:
        limits = f"{LOWEST_RATE} to {HIGHEST_RATE}"
        raise WindFuseError(f"{name}: claims a rate of {rate} Hz; the limits are {limits}")
    if not 1 <= channels <= MOST_CHANNELS:
        raise WindFuseError(f"{name}: claims {channels} channels; the limit is {MOST_CHANNELS}")


def check_channels(name: object, count: int, channels: Sequence[int]) -> None:
    for channel in channels:
        if not 0 <= channel < count:
            raise WindFuseError(f"{name}: has no channel {channel}; it has {count}, counted from 0")


def open_audio(path: Path) -> AudioFile:
    if not path.is_file():
        raise WindFuseError(
            f"{path}: {'not an ordinary file' if path.exists() else 'no such file'}"
        )
    try:
        with path.open("rb") as file:
            audio = _inspect(path, file)
    except OSError as error:
        raise WindFuseError(f"{path}: cannot read: {error.strerror}") from error
    check_layout(path, audio.rate, audio.channels)
    if audio.frames > MOST_HOURS * 3600 * audio.rate:
        hours = audio.frames / audio.rate / 3600
        raise WindFuseError(f"{path}: claims {hours:.0f} hours; the limit is {MOST_HOURS}")
    return audio


def decode_pcm(data: bytes, channels: int, subtype: str) -> np.ndarray:
    """Return the whole frames in little-endian bytes as float32 (samples, channels)."""
    layout = {"samplerate": 1, "channels": channels, "subtype": subtype, "endian": "LITTLE"}
    samples: np.ndarray = soundfile.read(
        io.BytesIO(data), dtype="float32", always_2d=True, format="RAW", **layout
    )[0]
    return samples


def native_name(path: Path) -> str | bytes:
    """soundfile cannot encode a name that is not valid UTF-8, but takes it as bytes."""
    return str(path) if os.name == "nt" else os.fsencode(path)


def _inspect(path: Path, file: BinaryIO) -> AudioFile:
    opening, size = file.read(12), path.stat().st_size
    if not opening:
        raise WindFuseError(f"{path}: is empty")
    if wav.is_wav(opening):
        if unfinished := _unfinished_wav(path, file, size):
            return unfinished
    elif opening[:4] == b"FORM" and int.from_bytes(opening[4:8], "big") + 7 > size:
        raise WindFuseError(f"{path}: cut off: it is shorter than its header says")
    elif opening[:4] == b"OggS" and not _ogg_is_complete(file, size):
        raise WindFuseError(f"{path}: cut off: its last Ogg page is missing")
    if opening[4:8] == b"ftyp" or path.suffix.lower() in PYAV_SUFFIXES:
        return _open_with_pyav(path)
    file.seek(0)
    return _open_with_soundfile(path, file.read(BLOCK))


def _unfinished_wav(path: Path, file: BinaryIO, size: int) -> AudioFile | None:
    """Return the samples of a WAV that has more of them than its header admits."""
    header = wav.read_header(file, str(path))
    check_layout(path, header.rate, header.channels)
    start, claimed = file.tell(), header.data_bytes
    if claimed is not None and claimed > size - start:
        raise WindFuseError(
            f"{path}: cut off: its header claims {claimed} bytes of sound, it has {size - start}"
        )
    subtype = header.subtype
    if subtype is None or _only_metadata_follows(file, start + (claimed or 0), size):
        return None
    width = header.channels * wav.SAMPLE_BYTES[subtype]

    def decode() -> Iterator[np.ndarray]:
        with path.open("rb") as source:
            source.seek(start)
            while len(data := source.read(BLOCK * width)) >= width:
                yield decode_pcm(data, header.channels, subtype)

    frames = (size - start) // width
    return AudioFile(path, header.rate, header.channels, frames, "WAV", subtype, decode)


def _only_metadata_follows(file: BinaryIO, position: int, size: int) -> bool:
    for offset in (0, 1):  # Writers disagree about the padding byte.
        file.seek(position + offset)
        chunk = file.read(8)
        if len(chunk) < 8 or (chunk[:3] in (b"ID3", b"TAG") and size - position < 1 << 20):
            return True
        named = all(32 <= letter < 127 for letter in chunk[:4])
        if named and int.from_bytes(chunk[4:], "little") <= size - position:
            return True
    return False


def _ogg_is_complete(file: BinaryIO, size: int) -> bool:
    file.seek(max(0, size - BLOCK))
    tail = file.read()
    page = tail[tail.rfind(b"OggS\0") :]
    if len(page) < 27:
        return False
    body = 27 + page[26]
    return bool(page[5] & 4) and len(page) >= body + sum(page[27:body])


def _open_with_soundfile(path: Path, opening: bytes) -> AudioFile:
    try:
        info = soundfile.info(native_name(path))
    except (soundfile.SoundFileError, TypeError) as error:
        raise WindFuseError(f"{path}: not audio, or in a format that cannot be read") from error
    if info.frames == 2**63 - 1:  # Written to a pipe, with no length: libsndfile cannot finish it.
        return _open_with_pyav(path)
    # Without one of these tags, the length of an MP3 is a guess.
    exact = info.format != "MP3" or b"Xing" in opening or b"Info" in opening

    def decode() -> Iterator[np.ndarray]:
        done = 0
        try:
            with soundfile.SoundFile(native_name(path)) as file:
                while len(block := file.read(BLOCK, "float32", always_2d=True)):
                    done += len(block)
                    yield block
        except soundfile.SoundFileError as error:
            second = done / info.samplerate
            raise WindFuseError(f"{path}: cut off or damaged after {second:.1f} s") from error
        if exact and done < info.frames:
            raise WindFuseError(f"{path}: cut off: it has {done} of {info.frames} samples")

    layout = info.samplerate, info.channels, info.frames, info.format, info.subtype
    return AudioFile(path, *layout, decode)


def _open_with_pyav(path: Path) -> AudioFile:
    av = import_extra("av", "video", f"{path}: reading this format")
    # A container can be a playlist of URLs; only the file itself is to be read.
    name, options = f"file:{path}", {"protocol_whitelist": "file"}
    try:
        with av.open(name, options=options) as container:
            if not container.streams.audio:
                raise WindFuseError(f"{path}: has no sound track")
            track = container.streams.audio[0]
            if track.codec_context is None:
                raise WindFuseError(f"{path}: its sound track cannot be decoded")
            rate, channels = track.rate, track.codec_context.layout.nb_channels
            frames = round((track.duration or 0) * (track.time_base or 0) * rate)
            exact = frames > 0 and "mp4" in container.format.name
            wide = track.codec_context.format.name.startswith("s32")
    except av.FFmpegError as error:
        raise WindFuseError(f"{path}: not audio, or cut off ({error.strerror})") from error

    def decode() -> Iterator[np.ndarray]:
        converter, done = av.AudioResampler("flt", rate=rate, frame_size=BLOCK), 0
        try:
            with av.open(name, options=options) as container:
                for packet in container.demux(audio=0):
                    for frame in [*packet.decode(), *([] if packet.size else [None])]:
                        for part in converter.resample(frame):
                            block = part.to_ndarray().reshape(-1, channels)
                            # The encoder pads its last frame; the container knows the length.
                            yield block[: max(0, frames - done)] if exact else block
                            done += len(block)
        except (av.FFmpegError, ValueError) as error:
            raise WindFuseError(f"{path}: cut off or damaged ({one_line(error)})") from error
        if exact and done < frames - rate // 5:
            raise WindFuseError(f"{path}: cut off: it has {done} of {frames} samples")

    return AudioFile(path, rate, channels, frames, "WAV", "PCM_24" if wide else "PCM_16", decode)
