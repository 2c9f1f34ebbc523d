"""Audio and video files, written whole or not at all."""

import errno
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from pathlib import Path

import av
import numpy as np
import soundfile
from torch import Tensor

from windfuse_torch.audio import ogg, pcm, wav
from windfuse_torch.audio.demuxing import chunk_tags
from windfuse_torch.audio.encodings import Encoding, place, too_long
from windfuse_torch.audio.muxing import mux
from windfuse_torch.audio.reading import native_name
from windfuse_torch.audio.source import AudioFile, Chunk, Names, in_blocks, resampled
from windfuse_torch.errors import WindFuseError, one_line
from windfuse_torch.files import atomic_path

_BLOCK = 1 << 12  # Short enough to interleave with a picture, and for the Vorbis encoder's stack.
_HIGHEST_VORBIS_RATE = 192_000  # libsndfile crashes above 200 kHz.
_PLAIN = Encoding("WAV", "PCM_16")


def write_audio(
    path: Path,
    blocks: Iterable[Tensor],
    rate: int,
    encoding: Encoding = _PLAIN,
    overwrite: bool = False,
    channels: int = 1,
    like: AudioFile | None = None,
    used: Collection[int] | None = None,
) -> None:
    """Write (time,) or (channels, time) blocks, with the tags and the picture of `like`.

    An `encoding` with `kept` channels sets their number and layout, and `channels` is not needed.
    `used` lists the channels of `like` that went into the enhancement, sensors included; by default
    all did. Their tracks are replaced, and any other is copied.
    If the format cannot hold all samples, it keeps what fitted, and an error says so.
    """
    names = like.names_of(encoding.kept) if like and encoding.kept else ("",) * channels
    names, order, _ = place(names, encoding.container, encoding.codec)
    channels = len(names)
    if encoding.codec == "vorbis" and rate > _HIGHEST_VORBIS_RATE:
        blocks, rate = resampled(blocks, rate, _HIGHEST_VORBIS_RATE), _HIGHEST_VORBIS_RATE
    room = encoding.capacity // channels
    overflowed = False

    def fitting() -> Iterator[np.ndarray]:
        nonlocal overflowed
        done = 0
        for block in in_blocks(pcm.limited(blocks, encoding.subtype, path), _BLOCK):
            if overflowed := done + block.shape[-1] > room:
                yield from [block[order, : int(room - done)]] if done < room else []
                return
            done += block.shape[-1]
            yield block[order]

    with atomic_path(path, overwrite) as partial:
        try:
            if encoding.container in wav.FAMILY:
                _write_wav(partial, fitting(), rate, names, encoding, like)
            elif encoding.codec == "vorbis" or encoding.container == "w64":
                _write_with_soundfile(partial, fitting(), rate, channels, encoding)
                if encoding.container == "ogg" and (tags := _tags(like)):
                    with atomic_path(partial) as tagged:
                        ogg.copy_with_tags(partial, tagged, tags)
            else:
                mux(partial, fitting(), rate, names, encoding, _tags(like), like, used)
        except av.FFmpegError as error:
            raise WindFuseError(f"{path}: cannot write: {error.strerror}") from error
    if overflowed:
        raise WindFuseError(f"{path}: {too_long(encoding, rate)}; it has those, and lacks the rest")


def wav_chunks(like: AudioFile | None) -> Sequence[Chunk]:
    return (like.chunks or wav.info_chunks(like.tags)) if like else ()


def _tags(like: AudioFile | None) -> Mapping[str, str]:
    if like and like.chunks:
        return chunk_tags(like.chunks)
    return like.tags if like else {}


def _write_wav(
    path: Path,
    blocks: Iterable[np.ndarray],
    rate: int,
    names: Names,
    encoding: Encoding,
    like: AudioFile | None,
) -> None:
    """Written here, because libsndfile neither carries chunks over nor turns into RF64 late."""
    (container, subtype, *_), chunks, frames = encoding, list(wav_chunks(like)), 0
    width = len(names) * pcm.SAMPLE_BYTES[subtype]
    # A size that is surely small gets the plain header, which the simplest readers expect.
    growing = like is not None and not (like.exact and like.frames * width < wav.LARGEST_RIFF / 2)
    layout = container, rate, names, subtype, chunks
    with path.open("wb") as file:
        file.write(wav.header(*layout, frames, growing=growing))
        for block in blocks:
            file.write(pcm.encode(block.T.ravel(), subtype))
            frames += block.shape[-1]
        # On a pipe, chunks that follow the sound have arrived only now.
        trailer = bytes(frames * width % 2) + wav.packed(wav_chunks(like)[len(chunks) :])
        file.write(trailer)
        file.seek(0)
        file.write(wav.header(*layout, frames, len(trailer), growing))


def _write_with_soundfile(
    path: Path, blocks: Iterable[np.ndarray], rate: int, channels: int, encoding: Encoding
) -> None:
    """PyAV's wheels lack libvorbis, and FFmpeg counts the padding of Wave64 as sound."""
    subtype = "VORBIS" if encoding.codec == "vorbis" else encoding.subtype
    name, written = native_name(path), 0
    try:
        with soundfile.SoundFile(
            name, "w", rate, channels, subtype, format=encoding.container
        ) as file:
            for block in blocks:
                file.write(block.T)
                written += block.shape[-1]
        # The encoder does not report a failure of its last write, so read the end back.
        with soundfile.SoundFile(name) as file:
            file.seek(max(0, written - 1))
            complete = len(file.read(1)) == 1
    except (soundfile.SoundFileError, AssertionError) as error:
        cause = one_line(Exception(getattr(error, "error_string", "a write fell short")))
        hint = "; is the disk full?" if written or "System" in cause else ""
        raise OSError(errno.EIO, f"{cause.rstrip('.')}{hint}") from error
    if not complete:
        raise OSError(errno.EIO, "the end is missing; is the disk full?")
