"""Sound on pipes, where nothing can be sought and no length is known."""

import io
import math
import os
import select
import shutil
import signal
import stat
import threading
import time
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from tempfile import SpooledTemporaryFile, TemporaryDirectory
from types import SimpleNamespace
from typing import BinaryIO, cast

import torch
from torch import Tensor

from windfuse_torch.audio import decoding, ogg, pcm, wav
from windfuse_torch.audio.demuxing import open_container
from windfuse_torch.audio.encodings import place
from windfuse_torch.audio.limiter import limited
from windfuse_torch.audio.reading import open_audio
from windfuse_torch.audio.source import BLOCK, AudioFile, Chunk, Names, Piece, conformed
from windfuse_torch.errors import WindFuseError, WindFuseWarning

NAME = Path("standard input")
RAW_FORMATS = {"u8": "PCM_U8", "s16le": "PCM_16", "s24le": "PCM_24", "s32le": "PCM_32"}
RAW_FORMATS["f32le"] = "FLOAT"
_GRACE = 1.0  # Seconds for the recorder to write what it still holds after Ctrl-C.


class Pipe:
    """Bytes from a pipe, which Ctrl-C can end as the writer would."""

    def __init__(self, file: io.BufferedReader, cleanup: ExitStack) -> None:
        self.file = file
        self.cleanup = cleanup
        self.stopped = False
        self.deadline = math.inf
        self.returned = b""
        self.started = False
        # All that is read until the sound starts, in case it has to be read again.
        self.opening = cleanup.enter_context(SpooledTemporaryFile(1 << 20))  # noqa: SIM115
        self.descriptor: int | None = None
        with suppress(OSError):
            self.descriptor = file.fileno()

    @contextmanager
    def ended_by_interrupt(self, once: bool) -> Iterator[None]:
        """Within this block, an interrupt ends the input instead of the program.

        With `once`, a second interrupt acts as usual, in case the output is blocked.
        """

        def restore() -> None:
            for number in caught:
                signal.signal(number, signal.default_int_handler)

        def stop(*_: object) -> None:
            self.stopped = True
            if once:
                restore()

        in_main = threading.current_thread() is threading.main_thread()
        numbers = (signal.SIGINT, signal.SIGTERM) if in_main else ()
        caught = [n for n in numbers if signal.getsignal(n) is signal.default_int_handler]
        for number in caught:
            signal.signal(number, stop)
        try:
            yield
        except WindFuseError:
            if self.stopped and not self.started:
                raise KeyboardInterrupt from None
            raise
        finally:
            restore()

    def read_some(self, count: int) -> bytes:
        """Return up to `count` bytes as soon as there are any, or none at the end."""
        if self.returned:
            data = self.returned[:count]
            self.returned = self.returned[count:]
            return data
        # No more than is asked for is buffered, so the descriptor tells whether more has come.
        data = self.file.read1(count) if count and self._wait() else b""
        if not self.started:
            self.opening.write(data)
        return data

    def read(self, count: int) -> bytes:
        """Return `count` bytes, or fewer at the end."""
        data = bytearray()
        while len(data) < count and (part := self.read_some(count - len(data))):
            data += part
        return bytes(data)

    def rewind(self) -> None:
        """Go back to the first byte. That works until the sound has started."""
        self.opening.seek(0)
        self.returned = self.opening.read()

    def saved(self) -> Path:
        """Return a temporary file with everything, from the first byte to the last."""
        path = Path(self.cleanup.enter_context(TemporaryDirectory())) / NAME
        while self.read_some(BLOCK):
            pass
        self.opening.seek(0)
        with path.open("wb") as file:
            shutil.copyfileobj(self.opening, file)
        return path

    def _wait(self) -> bool:
        """Wait for bytes. Returns False once an interrupt's grace has run out."""
        while True:
            if self.stopped:
                self.deadline = min(self.deadline, time.monotonic() + _GRACE)
                if time.monotonic() > self.deadline:
                    return False
            if self.descriptor is None or os.name == "nt":  # Windows cannot poll a pipe.
                return True
            if select.select([self.descriptor], [], [], 0.1)[0]:
                return True

    def blocks(self, audio: AudioFile) -> Iterator[Tensor]:
        """Yield (channels, samples) as they arrive. What came before a fault is kept."""
        try:
            for block in audio.decode():
                self.started = True
                yield torch.from_numpy(block)
        except WindFuseError as error:
            if not self.started:
                raise
            if not self.stopped:
                warnings.warn(str(error), WindFuseWarning, stacklevel=2)
        if not self.started:
            raise WindFuseError(f"{NAME}: holds no samples")
        if self.stopped and self.descriptor is not None and _is_file(self.descriptor):
            raise KeyboardInterrupt  # That is no live capture, and its rest would be missing.


def _is_file(descriptor: int) -> bool:
    return stat.S_ISREG(os.fstat(descriptor).st_mode)


def open_raw(pipe: Pipe, rate: int, channels: int, subtype: str) -> AudioFile:
    """Open PCM that has no header."""
    data = iter(partial(pipe.read_some, BLOCK), b"")
    decode = partial(pcm.decode_stream, data, channels, subtype)
    return AudioFile(NAME, rate, channels, decode, "WAV", subtype, seekable=False)


def open_pipe(pipe: Pipe) -> AudioFile:
    """Open a pipe by its content.

    PCM in a WAV is passed on at once; FFmpeg reads ahead in everything else.
    """
    opening = pipe.read(12)
    open_ended = False
    if not opening:
        raise WindFuseError(f"{NAME}: is empty")
    if opening.startswith((b"RIFX", b"wvpk")):  # FFmpeg misreads these unless it can seek.
        return open_audio(pipe.saved())
    if wav.is_wav(opening):
        header = wav.read_header(cast(BinaryIO, pipe), NAME)
        if header.subtype:
            return _open_wav(pipe, header)
        open_ended = not header.data_bytes
    pipe.rewind()
    if opening.startswith(ogg.MARK):
        return _open_ogg(pipe)
    reader = SimpleNamespace(read=pipe.read_some)
    try:
        return decoding.open_stream(NAME, partial(open_container, reader, open_ended=open_ended))
    except decoding.Undecodable as error:
        if opening[4:8] != b"ftyp" and not opening.startswith((b"caff", b"FORM", b"riff")):
            raise WindFuseError(f"{error}; for raw PCM pass --raw and --rate") from error
    return open_audio(pipe.saved())  # These can keep their index at the end.


def _open_ogg(pipe: Pipe) -> AudioFile:
    """Open an Ogg stream, whose chained recordings follow one another."""
    file = cast(BinaryIO, pipe)

    def opened(link: ogg.Link) -> AudioFile:
        return decoding.open_stream(NAME, partial(open_container, link))

    def pieces(link: ogg.Link, audio: AudioFile) -> Iterator[Piece]:
        while True:
            yield from ((audio.rate, block) for block in audio.decode())
            if not link.next_page:
                return
            audio = opened(link := ogg.Link(file, link.next_page))

    first = opened(link := ogg.Link(file))
    decode = partial(conformed, pieces(link, first), first.rate, first.channels)
    return replace(first, decode=decode)


def _open_wav(pipe: Pipe, first: wav.WavHeader) -> AudioFile:
    """Open a piped WAV. Chunks that follow the sound join the result's once they are read."""

    def sound(claimed: int | None) -> Iterator[bytes]:
        if claimed:
            remaining = claimed
            while remaining and (data := pipe.read_some(min(BLOCK, remaining))):
                remaining -= len(data)
                yield data
            if remaining:
                claim = f"its header claims {claimed} bytes of sound, it has {claimed - remaining}"
                raise WindFuseError(f"{NAME}: cut off: {claim}")
            following = pipe.read(13)
            start = wav.metadata_start(following, BLOCK)
            pipe.returned = following[start:]
            if start is not None:
                return
        yield from iter(partial(pipe.read_some, BLOCK), b"")

    def pieces() -> Iterator[Piece]:
        header = first
        file = cast(BinaryIO, pipe)
        while header.subtype:
            layout = header.channels, header.subtype, header.low_24
            for block in pcm.decode_stream(sound(header.data_bytes), *layout):
                yield header.rate, block
            chunks, more = wav.read_trailer(file)
            first.chunks.extend(chunks if header is first else [])
            if not more:
                return
            header = wav.read_header(file, NAME)
        raise WindFuseError(f"{NAME}: a compressed WAV follows, and is left out")

    decode = partial(conformed, pieces(), first.rate, first.channels)
    layout = first.rate, first.channels, decode, "WAV", first.sample_type
    return AudioFile(NAME, *layout, chunks=first.chunks, seekable=False, names=first.names)


def write_pipe(
    file: io.BufferedWriter,
    blocks: Iterable[Tensor],
    rate: int,
    subtype: str,
    raw: bool,
    chunks: Sequence[Chunk] = (),
    names: Names = ("",),
) -> None:
    """Write each block at once: (time,), or (channels, time) with `AudioFile.names_of` those."""
    placed, order, _ = place(names, "WAV")
    header = b"" if raw else wav.header("WAV", rate, placed, subtype, chunks)
    for samples in limited(blocks, rate, subtype, "standard output", live=True):
        file.write(header + pcm.encode((samples if raw else samples[order]).T.ravel(), subtype))
        file.flush()
        header = b""
