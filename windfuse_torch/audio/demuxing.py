"""Containers through FFmpeg: opening them, their tags, and their packets on one clock."""

import io
from collections.abc import Iterator, Mapping, Sequence
from fractions import Fraction
from pathlib import Path
from typing import Any

import av
from av.container import InputContainer
from av.stream import Discard, Disposition, Stream

from windfuse_torch.audio import wav
from windfuse_torch.audio.source import Chunk

_LONGEST_SILENCE = 10  # Seconds with no packet at all, in a format whose clock may restart.
_JITTER = 0.5  # Seconds by which a packet may be off without starting a new clip.
# These describe the old encoding, not the recording.
_STALE = tuple(
    "encoder software major_brand minor_version compatible_brands handler_name vendor_id duration "
    "bps number_of_ _statistics itunsmpb itunnorm replaygain_ r128_ waveformatextensible tlen "
    "id3v2_priv.peakvalue id3v2_priv.averagelevel".split()
)
# Cameras write their place under many names, and even into comments. These tags hold none.
_PLACELESS = frozenset(
    "title artist album album_artist composer performer copyright genre date creation_time "
    "timecode track language".split()
)
# PyAV 19 always keeps bytes that are not UTF-8 as surrogates, and has dropped the argument.
_KEEP_BADLY_ENCODED_TAGS: dict[str, Any] = (
    {"metadata_errors": "surrogateescape"} if int(av.__version__.split(".")[0]) < 19 else {}
)


def open_container(
    source: Any, start: int = 0, end: int = 0, open_ended: bool = False, edited: bool = True
) -> InputContainer:
    """Open a path, or the bytes of it from `start` to `end`, or an object that can be read.

    With `open_ended`, the length in a WAV's header is ignored. Unless `edited`, so are an MP4's
    edit lists.
    """
    if isinstance(source, Path):
        source = f"subfile,,start,{start},end,{end},,:file:{source}" if end else f"file:{source}"
    # A container can be a playlist of URLs; only files are to be read.
    options = {"protocol_whitelist": "file,subfile"}
    options |= {"ignore_length": "1"} if open_ended else {}
    options |= {} if edited else {"ignore_editlist": "1"}
    return av.open(source, "r", container_options=options, **_KEEP_BADLY_ENCODED_TAGS)


def as_fraction(ratio: Any) -> Fraction:
    """Convert a ratio from PyAV: a Fraction or None in 18, an AVRational in 19. Unknown gives 0."""
    return Fraction(ratio.numerator, ratio.denominator) if ratio else Fraction(0)


def is_cover(stream: Stream) -> bool:
    """Whether a stream is cover art, rather than a moving picture."""
    return bool(stream.disposition & Disposition.attached_pic)


def pictures(container: InputContainer) -> list[av.VideoStream]:
    """Return the moving pictures, without cover art."""
    return [stream for stream in container.streams.video if not is_cover(stream)]


def readable_tags(metadata: Mapping[str, str]) -> dict[str, str]:
    """Return the tags as valid text. What is not UTF-8 is taken as Windows-1252."""

    def text(value: str) -> str:
        data = value.encode("utf-8", "surrogateescape")
        try:
            return data.decode()
        except UnicodeDecodeError:
            return data.decode("cp1252", "replace")

    names = {} if "title" in metadata else {"name": "title"}  # FFmpeg reads one, writes the other.
    return {names.get(key, text(key)): text(value) for key, value in metadata.items()}


def tidy_tags(metadata: Mapping[str, str]) -> dict[str, str]:
    """Return the tags that stay true of new sound."""
    tags = readable_tags(metadata)
    return {key: value for key, value in tags.items() if not key.lower().startswith(_STALE)}


def placeless_tags(tags: Mapping[str, str]) -> dict[str, str]:
    """Return the tags that sound may take from a video. Who shares it expects no place in it."""
    return {key: value for key, value in tags.items() if key.lower() in _PLACELESS}


def container_tags(container: InputContainer) -> dict[str, str]:
    """Return the whole file's tags, also those that its type keeps on a stream."""
    tags = tidy_tags(container.metadata)
    for stream in container.streams:
        own = tidy_tags(stream.metadata)
        if container.format.name == "ogg" and stream.type == "audio":  # Ogg has no others.
            tags = own | tags
        elif "timecode" in own:
            tags.setdefault("timecode", own["timecode"])
    return tags


def chapters(container: InputContainer, origin: float) -> list[Any]:
    """Return the chapters on a clock that starts at `origin`, in milliseconds."""
    marks = container.chapters()
    for each in marks:
        unit = as_fraction(each["time_base"])
        for edge in ("start", "end"):
            each[edge] = max(0, round(1000 * (each[edge] * unit - origin)))
        each["end"] = max(each["start"], each["end"])
        each["time_base"] = Fraction(1, 1000)
        each["metadata"] = tidy_tags(each["metadata"])
    return marks


def info_chunks(tags: Mapping[str, str]) -> list[Chunk]:
    """Return the tags that a WAV's INFO list has a place for."""
    with av.open(
        data := io.BytesIO(), "w", "wav", container_options={"fflags": "bitexact"}
    ) as file:
        file.metadata.update(tags)
        file.add_stream("pcm_s16le", 8000)
        file.start_encoding()
    data.seek(12)
    return wav.read_header(data, "tags").chunks


def open_chunks(chunks: Sequence[Chunk]) -> InputContainer:
    """Open a WAV of one sample with these chunks, for FFmpeg to read their tags and cover."""
    sample = wav.header("WAV", 8000, ("FC",), "PCM_16", chunks, frames=1) + bytes(2)
    try:
        return open_container(io.BytesIO(sample))
    except av.FFmpegError:  # A broken tag is no reason to lose the sound.
        return open_chunks(chunks[:-1])


def packets(container: InputContainer, wanted: Sequence[Stream]) -> Iterator[av.Packet]:
    """Yield the packets of some streams. Where clips were joined, their clock runs on."""
    indices = {stream.index for stream in wanted}
    if av.format.Flags.ts_discont not in av.format.Flags(container.format.flags):
        for stream in container.streams:
            stream.discard = Discard.default if stream.index in indices else Discard.all
        yield from (packet for packet in container.demux(*wanted) if packet.size)
        return
    # All streams are watched, so that a gap in one is not taken for a new clip.
    shift = Fraction(0)
    shifts: dict[int, Fraction] = {}
    ends: dict[int, Fraction] = {}
    steady = [*container.streams.audio, *pictures(container)]
    for packet in container.demux(*steady, *wanted):
        index = packet.stream.index
        unit = as_fraction(packet.time_base)
        if packet.dts is not None and packet.pts is not None and packet.stream not in steady:
            packet.pts = packet.dts = packet.pts + round(shift / unit)  # Subtitles come seldom.
        elif packet.dts is not None and packet.pts is not None:
            time = packet.dts * unit
            expected = ends.get(index, time + shift)
            if abs(time + shifts.setdefault(index, shift) - expected) > _JITTER:
                latest = max(ends.values())
                if not ends[index] - _JITTER < time + shift < latest + _LONGEST_SILENCE:
                    shift = latest - time
                shifts[index] = shift
            ends[index] = time + shifts[index] + (packet.duration or 0) * unit
            ticks = round(shifts[index] / unit)
            packet.pts = packet.pts + ticks
            packet.dts = packet.dts + ticks
        if packet.size and index in indices:
            yield packet
