"""Everything but plain WAV, decoded by FFmpeg to its real end, with tracks as channels."""

import math
import re
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from itertools import accumulate, chain, tee, zip_longest
from pathlib import Path
from typing import cast

import av
import numpy as np
from av.container import InputContainer
from av.stream import Disposition

from windfuse_torch.audio.demuxing import as_fraction, container_tags, packets, pictures
from windfuse_torch.audio.remuxing.contents import contents
from windfuse_torch.audio.source import (
    BLOCK,
    AudioFile,
    Names,
    Track,
    check_layout,
    conformed,
    in_blocks,
)
from windfuse_torch.audio.timeline import Frame, in_time
from windfuse_torch.audio.truncation import id3_size, is_placeholder
from windfuse_torch.errors import WindFuseError, WindFuseWarning

_COUNTED = ("flac", "wv", "tta")  # Their header counts the samples.
_SIZED = ("wav", "w64", "aiff", "caf", "au")  # Their last packet is short if the size is open.
_SUBTYPES = {
    "pcm_u8": "PCM_U8",
    "pcm_s8": "PCM_U8",
    "pcm_s32": "PCM_32",
    "pcm_f32": "FLOAT",
    "pcm_f64": "DOUBLE",
    "pcm_mulaw": "ULAW",
    "pcm_alaw": "ALAW",
    "opus": "OPUS",
}
_VORBIS_LEAD = 256  # Samples that FFmpeg can trim from the end as well as from the start.
_PIPE_BLOCK = 1024  # Samples
_END_TOLERANCE = 0.25  # Seconds by which a Matroska track may end before its stated time.
_ASIDE = Disposition.comment | Disposition.dub | Disposition.visual_impaired
_ASIDE |= Disposition.descriptions
_FLAC_LAYOUTS = ("3.0", "quad", "5.0(side)", "5.1(side)", "6.1", "7.1")  # Implied by the count.


class Undecodable(WindFuseError):
    """FFmpeg finds no sound that it can decode."""


class _Damage:
    """Notes where a file is damaged, and warns once, however often the file is read."""

    ending: av.FFmpegError | None = None  # Why no more packets could be read.

    def __init__(self, path: Path) -> None:
        self.path = path
        self.told = False

    def __call__(self, second: float) -> None:
        if not self.told:
            self.told = True
            notice = f"{self.path}: cut off or damaged at {second:.1f} s; what can be read is kept"
            warnings.warn(notice, WindFuseWarning, stacklevel=2)


def open_file(path: Path, opener: Callable[[], InputContainer]) -> AudioFile:
    """Open a file through FFmpeg. `opener` returns a new container at each call.

    Each track gets a container of its own, so that none waits in memory for another.
    """
    damage = _Damage(path)

    def read(stack: ExitStack) -> AudioFile:
        def own_packets(track: av.AudioStream) -> Iterator[av.Packet]:
            own = stack.enter_context(opener())
            return packets(own, [own.streams[track.index]])

        container = stack.enter_context(opener())
        tracks = _tracks(path, container)
        sources = [packets(container, tracks[:1]), *map(own_packets, tracks[1:])]
        return _assemble(path, container, tracks, sources, damage, BLOCK)

    def decode() -> Iterator[np.ndarray]:
        with ExitStack() as stack, _explained(path):
            yield from read(stack).decode()

    with ExitStack() as stack, _explained(path):
        return replace(read(stack), decode=decode)


def open_stream(path: Path, opener: Callable[[], InputContainer]) -> AudioFile:
    """Open what can be read only once."""

    def only(track: av.AudioStream, every: Iterable[av.Packet]) -> Iterator[av.Packet]:
        return (packet for packet in every if packet.stream.index == track.index)

    with _explained(path):
        container = opener()
        tracks = _tracks(path, container)
        sources = list(map(only, tracks, tee(packets(container, tracks), len(tracks))))
        audio = _assemble(path, container, tracks, sources, _Damage(path), _PIPE_BLOCK)
        parts = contents(container, audio.origin)

    def decode() -> Iterator[np.ndarray]:
        with container, _explained(path):
            yield from audio.decode()

    return replace(audio, decode=decode, exact=False, seekable=False, parts=parts)


@contextmanager
def _explained(path: Path) -> Iterator[None]:
    """Turn FFmpeg's errors into one that names the file."""
    try:
        yield
    except av.FFmpegError as error:
        raise Undecodable(f"{path}: not audio, damaged or cut off ({error.strerror})") from error


def _tracks(path: Path, container: InputContainer) -> list[av.AudioStream]:
    """Return the sound tracks that can be decoded, or refuse the file."""
    if not container.streams.audio:
        raise Undecodable(f"{path}: has no sound track")
    # Phones add a spatial track that only they decode, beside an ordinary one.
    tracks = [track for track in container.streams.audio if track.codec_context is not None]
    if not tracks:
        raise Undecodable(f"{path}: its sound track cannot be decoded")
    return tracks


def _assemble(
    path: Path,
    container: InputContainer,
    tracks: Sequence[av.AudioStream],
    sources: Sequence[Iterator[av.Packet]],
    damage: _Damage,
    block: int,
) -> AudioFile:
    """Return the tracks as channels in their order, to be decoded once."""
    kind = container.format.name.split(",")[0]
    video = pictures(container)
    # A file that counts its samples is refused if it lacks any, and needs no warning besides.
    damage.told |= kind in _COUNTED and bool(tracks[0].duration)
    decoders = [_frames(each, kind, damage) for each in sources]
    firsts = [next(each, None) for each in decoders]
    started = [(first, each) for first, each in zip(firsts, decoders, strict=True) if first]
    tracks = [track for first, track in zip(firsts, tracks, strict=True) if first]
    if not started:
        raise Undecodable(f"{path}: empty or cut off: it holds no samples that can be decoded")
    for first, _ in started:
        check_layout(path, first.rate, len(first.samples))
    # Headers can be wrong about the rate and the channels; the first frame is not.
    rate = max(first.rate for first, _ in started)
    counts = [len(first.samples) for first, _ in started]
    starts = [first.time or 0 for first, _ in started]
    origin = min(starts + [_seconds(s, s.start_time) for s in video if s.start_time is not None])
    frames, exact = _length(container, tracks[0], kind, rate, origin)
    end = _matroska_end(container, tracks[0]) if kind == "matroska" else -math.inf

    def track_blocks(first: Frame, rest: Iterator[Frame]) -> Iterator[np.ndarray]:
        pieces = in_time(path, chain([first], rest), origin, bool(video))
        return in_blocks(conformed(pieces, rate, len(first.samples)), block)

    def decode() -> Iterator[np.ndarray]:
        done = 0
        for parts in zip_longest(*(track_blocks(*each) for each in started)):
            length = max(part.shape[-1] for part in parts if part is not None)
            joined = np.zeros((sum(counts), length), np.float32)
            for rows, part in zip(np.split(joined, np.cumsum(counts)[:-1]), parts, strict=True):
                if part is not None:
                    rows[:, : part.shape[-1]] = part
            done += length
            yield joined
        if damage.ending:
            cause = f"{done / rate:.1f} s ({damage.ending.strerror})"
            raise WindFuseError(f"{path}: cut off or damaged after {cause}")
        if origin + done / rate < end - _END_TOLERANCE:
            damage(done / rate)  # FFmpeg skips what it cannot parse, and does not tell.
        if kind in _COUNTED and exact and done < frames:
            raise WindFuseError(f"{path}: cut off or damaged: it has {done} of {frames} samples")

    codec = tracks[0].codec_context
    wide = codec.format is not None and codec.format.name.startswith("s32")
    named = (subtype for name, subtype in _SUBTYPES.items() if codec.name.startswith(name))
    subtype = next(named, "PCM_24" if wide else "PCM_16")
    container_name = "OGG_FLAC" if (kind, codec.name) == ("ogg", "flac") else kind.upper()
    layout = rate, sum(counts), decode, container_name, subtype, frames, exact
    tags = container_tags(container)
    audio = AudioFile(path, *layout, tags, origin=origin, has_picture=bool(video))
    names = tuple(chain.from_iterable(map(_names, tracks)))
    return replace(audio, names=names, tracks=_described(tracks, counts))


def _names(track: av.AudioStream) -> Names:
    """Return the place of each of a track's channels, where the file states one."""
    layout = track.codec_context.layout
    if layout.name == "mono" or (track.name == "flac" and layout.name in _FLAC_LAYOUTS):
        return ("",) * layout.nb_channels
    return tuple("" if each.name in ("NONE", "UNK") else each.name for each in layout.channels)


def _described(tracks: Sequence[av.AudioStream], counts: Sequence[int]) -> list[Track]:
    """Return each track's channels and marks.

    The main track is the first default one that is not marked as an addition.
    """
    unmarked = [track for track in tracks if not track.disposition & _ASIDE] or tracks[:1]
    main = max(unmarked, key=lambda track: track.disposition & Disposition.default)

    def aside(track: av.AudioStream) -> bool:
        return track not in unmarked or len({track.language, main.language} - {None, "und"}) > 1

    spans = zip(tracks, counts, accumulate(counts), strict=True)
    return [Track(s.index, range(end - n, end), aside(s), s is main) for s, n, end in spans]


def _seconds(stream: av.stream.Stream, ticks: int | None) -> float:
    return float((ticks or 0) * as_fraction(stream.time_base))


def _length(
    container: InputContainer, track: av.AudioStream, kind: str, rate: int, origin: float
) -> tuple[int, bool]:
    """Return the number of samples, and whether the container knows it or FFmpeg estimates it."""
    if not track.duration:
        return round(max(0, container.duration or 0) / av.time_base * rate), False
    seconds = _seconds(track, track.duration)
    if kind == "mov":
        seconds += _seconds(track, track.start_time) - origin
    if kind in _SIZED and is_placeholder(round(seconds * (track.codec_context.bit_rate or 0) / 8)):
        return 0, False
    return round(seconds * rate), kind in (*_COUNTED, "mov", "aiff", "caf", "au", "w64")


def _matroska_end(container: InputContainer, track: av.AudioStream) -> float:
    """Return when the file says that a track ends, or 0."""
    end = (container.duration or 0) / av.time_base
    if len(container.streams) == 1:
        return end
    found = re.fullmatch(r"(\d+):(\d+):(\d+\.\d+)", track.metadata.get("DURATION", ""))
    return min(end, 3600 * int(found[1]) + 60 * int(found[2]) + float(found[3])) if found else 0


def _frames(source: Iterator[av.Packet], kind: str, damage: _Damage) -> Iterator[Frame]:
    """Decode one track. A packet that cannot be decoded becomes silence."""
    held = None
    done = 0.0
    layout = None
    broken = False
    for packet, frames in _decoded(_without_tags(source) if kind == "mp3" else source, damage):
        track = cast(av.AudioStream, packet.stream)
        broken |= frames is None or (packet.is_corrupt and kind not in _SIZED)
        if broken and (held or frames):  # Until then, another decoder may yet be tried.
            damage(done)
        found = []
        if frames is None and held and packet.duration and kind not in _COUNTED:
            count = round(min(1, _seconds(track, packet.duration)) * held.rate)
            found = [Frame(None, held.rate, np.zeros((len(held.samples), count), np.float32))]
        for frame in frames or ():
            if layout != (layout := (frame.format.name, frame.layout.name, frame.rate)):
                converter = av.AudioResampler("flt")
            # These have no timestamps, and what FFmpeg makes up goes wrong at a join.
            untimed = frame.pts is None or kind in ("mp3", "aac", *_COUNTED, *_SIZED)
            time = None if untimed else _seconds(track, frame.pts)
            # An MP3 frame bears the rate of the one before it.
            rate = track.codec_context.sample_rate if kind == "mp3" else frame.rate
            for part in converter.resample(frame):
                samples = part.to_ndarray().reshape(-1, frame.layout.nb_channels).T
                found.append(Frame(time, rate, samples))
        for each in found:
            if held:
                yield held
            held = each
            done = done + each.seconds
    if held:
        yield _without_padding(held, track, kind, done)


def _without_padding(last: Frame, track: av.AudioStream, kind: str, done: float) -> Frame:
    """Trim the encoder's padding from the last frame, where FFmpeg gets its length wrong."""
    seconds = 0.0
    if kind == "mov" and track.name in ("aac", "mp3float") and last.time is not None:
        seconds = _seconds(track, (track.start_time or 0) + (track.duration or 0)) - last.time
    elif kind == "ogg" and track.name == "vorbis":  # If all its sound fits one page.
        seconds = _seconds(track, track.duration) - done + last.seconds
        if 0 < (missing := round((seconds - last.seconds) * last.rate)) <= _VORBIS_LEAD:
            return last._replace(samples=np.pad(last.samples, [(0, 0), (0, missing)]))
    count = round(seconds * last.rate)
    return last._replace(samples=last.samples[:, :count]) if count > 0 else last


def _decoded(
    source: Iterator[av.Packet], damage: _Damage
) -> Iterator[tuple[av.Packet, list | None]]:
    """Yield each packet with its frames, or with None if it is damaged."""
    packet = None
    try:
        for packet in source:
            try:
                yield packet, packet.decode()
            except av.FFmpegError:
                yield packet, None
    except av.FFmpegError as error:
        damage.ending = error
    if packet is not None:
        with suppress(av.FFmpegError):
            yield packet, packet.stream.codec_context.decode(None)  # type: ignore[attr-defined]


def _without_tags(source: Iterator[av.Packet]) -> Iterator[av.Packet]:
    """Drop the tags between joined MP3s, in whose cover art FFmpeg would find false frames."""
    skip = 0
    after_tag = False
    for packet in source:
        data = bytes(packet)
        if skip <= 0 and data.startswith((b"ID3", b"TAG", b"APETAGEX")):
            before, mark, after = data.partition(b"ID3")
            skip = len(before) + id3_size(mark + after)
        # A false frame can reach past the tag's end, and leave half of the first real one.
        filler = after_tag or data.startswith((b"\0", b"LYRICSBEGIN"))
        if skip <= 0 and (not filler or data.startswith(b"\xff")):
            yield packet
        after_tag = skip > 0
        skip = max(0, skip - len(data))
