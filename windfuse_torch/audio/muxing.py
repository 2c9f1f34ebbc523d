"""Writing through FFmpeg: new sound, beside a copy of the input's picture."""

from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import ExitStack
from fractions import Fraction
from heapq import merge
from itertools import islice
from pathlib import Path
from typing import cast

import av
import numpy as np
from av.container import InputContainer, OutputContainer
from av.stream import Stream

from windfuse_torch.audio.demuxing import open_container, packets, pictures, tidy_tags
from windfuse_torch.audio.encodings import VIDEO_MUXERS, Encoding
from windfuse_torch.audio.source import AudioFile, Names
from windfuse_torch.errors import WindFuseError

_BITS_PER_SAMPLE = {"aac": 2.7, "libmp3lame": 2.7, "libopus": 2}  # 128 and 96 kbit/s at 48 kHz.
_REFUSED_LATE = {("mov", "vp8"), ("mov", "vp9"), ("mov", "av1")}  # And with no reason given.
_COVERED = ("mp3", "flac", "ipod")  # These hold cover art.


def mux(
    path: Path,
    blocks: Iterable[np.ndarray],
    rate: int,
    names: Names,
    encoding: Encoding,
    tags: Mapping[str, str],
    like: AudioFile | None,
    used: Collection[int] | None,
) -> None:
    """Write (channels, samples) blocks. The header is written before the first is asked for."""
    with ExitStack() as stack:
        output = stack.enter_context(_create(path, encoding.container, tags, rate))
        copied: Iterable[av.Packet] = ()
        if like and like.seekable and encoding.container in (*VIDEO_MUXERS, *_COVERED):
            copied = _copy_pictures(stack, output, encoding.container, like, used)
        track = _add_track(output, encoding, rate, names)
        output.start_encoding()
        for packet in merge(copied, _encoded(track, blocks, rate), key=_time):
            output.mux(packet)


def _create(path: Path, container: str, tags: Mapping[str, str], rate: int) -> OutputContainer:
    options = {"write_id3v2": "1"} if container == "aiff" and tags else {}
    if container in ("mp4", "mov", "ipod"):
        options["movie_timescale"] = str(rate)  # Or the length is rounded to a millisecond.
    if container in ("mp4", "mov") and any(key.startswith("com.") for key in tags):
        options["movflags"] = "use_metadata_tags"  # A phone's place, make and model.
    output = av.open(f"file:{path}", "w", container, container_options=options)
    output.metadata.update(tags)
    return output


def _add_track(
    output: OutputContainer, encoding: Encoding, rate: int, names: Names
) -> av.AudioStream:
    rates = av.Codec(encoding.codec, "w").audio_rates or [rate]
    rate = min((each for each in rates if each >= rate), default=max(rates))
    channels, layout = len(names), "+".join(names) if all(names) else f"{len(names)} channels"
    track = cast(av.AudioStream, output.add_stream(encoding.codec, rate, layout=layout))
    track.codec_context.time_base = Fraction(1, rate)
    if encoding.codec == "libopus" and channels > 2:  # Its default mixes up 5.0 and 6.1.
        family = {"FL": "1", "AMBI0": "2", "": "255"}[names[0]]
        track.codec_context.options = {"mapping_family": family}
    if encoding.codec == "aac" and rate < 32_000:  # Its default misses levels by up to 3 dB there.
        track.codec_context.options = {"aac_coder": "fast"}
    if encoding.codec == "flac":
        track.format = av.AudioFormat("s32" if encoding.subtype == "PCM_24" else "s16")
    elif encoding.codec in _BITS_PER_SAMPLE:
        track.bit_rate = 16_000 * channels * round(_BITS_PER_SAMPLE[encoding.codec] * rate / 16_000)
    return track


def _encoded(track: av.AudioStream, blocks: Iterable[np.ndarray], rate: int) -> Iterator[av.Packet]:
    done = 0
    for block in blocks:
        frame = av.AudioFrame.from_ndarray(block.T.reshape(1, -1), "flt", track.layout.name)
        frame.rate, frame.time_base, frame.pts = rate, Fraction(1, rate), done
        done += block.shape[-1]
        yield from track.encode(frame)
    yield from track.encode(None)


def _time(packet: av.Packet) -> float:
    ticks = packet.pts if packet.dts is None else packet.dts
    return float((ticks or 0) * packet.time_base)


def _copy_pictures(
    stack: ExitStack,
    output: OutputContainer,
    container: str,
    like: AudioFile,
    used: Collection[int] | None,
) -> Iterable[av.Packet]:
    """Add the input's moving pictures to a video, or its cover art to a sound file."""
    try:
        source = stack.enter_context(open_container(like.path))
    except av.FFmpegError:
        if like.has_picture:
            raise
        return ()
    streams, moving = pictures(source), container in VIDEO_MUXERS
    if not moving:
        covers = [each for each in source.streams.video if each not in streams]
        streams = [each for each in covers if each.codec_context and each.name in ("png", "mjpeg")]
    copies = {each.index: _add_copy(output, container, each, like) for each in streams}
    for track in like.tracks if moving and used is not None else ():
        if not set(track.channels).intersection(used or ()):
            copies[track.stream] = output.add_stream_from_template(source.streams[track.stream])
    if not copies:
        return ()
    copied = _shifted(source, copies, like.origin)
    return copied if moving else list(islice(copied, len(copies)))


def _add_copy(
    output: OutputContainer, container: str, stream: av.VideoStream, like: AudioFile
) -> Stream:
    codec = stream.codec_context.name if stream.codec_context else ""
    try:
        if (container, codec) in _REFUSED_LATE:
            raise ValueError(codec)
        copy = output.add_stream_from_template(stream, opaque=True)
    except ValueError as error:
        others = {"mp4": ".mov or .mkv", "mov": ".mp4 or .mkv"}.get(container, ".mov")
        raise WindFuseError(
            f"{like.path}: its picture cannot be copied into this type; try {others}"
        ) from error
    copy.metadata.update(tidy_tags(stream.metadata))
    copy.disposition = stream.disposition
    if codec and (rate := stream.average_rate or stream.guessed_rate):
        copy.codec_context.framerate = rate  # Without it, no timecode track is written.
    if codec == "hevc" and container != "matroska":
        copy.codec_tag = "hvc1"  # Apple's players know it by no other name.
    elif codec == "prores" and stream.codec_tag.startswith("ap"):
        copy.codec_tag = stream.codec_tag  # It tells the flavour, and so the bit depth.
    return copy


def _shifted(
    source: InputContainer, copies: Mapping[int, Stream], origin: float
) -> Iterator[av.Packet]:
    """Yield packets for the copies, on a clock that starts with the sound."""
    latest: dict[int, int] = {}
    for packet in packets(source, [source.streams[index] for index in copies]):
        index, ticks = packet.stream.index, round(origin / packet.time_base)
        if packet.dts is not None:  # Muxers refuse a time that does not advance.
            packet.dts = latest[index] = max(packet.dts - ticks, latest.get(index, -(2**62)) + 1)
        if packet.pts is not None:
            packet.pts = max(packet.pts - ticks, latest.get(index, -(2**62)))
        packet.stream = copies[index]
        yield packet
