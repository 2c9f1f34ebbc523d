"""Copies streams from one container into another, without decoding them."""

import io
from collections.abc import Iterable, Iterator
from contextlib import suppress
from fractions import Fraction
from pathlib import Path
from typing import cast

import av
from av.bitstream import BitStreamFilterContext
from av.container import InputContainer, OutputContainer
from av.stream import Disposition, Stream

from windfuse_torch.audio.demuxing import (
    as_fraction,
    is_cover,
    open_container,
    packets,
    readable_tags,
)

QUICKTIME = ("mp4", "mov", "ipod")
_UNORDERED = ("avi", "asf")  # They tell when a picture is decoded, but not when it is shown.
_EARLIEST = -(2**62)  # Before any timestamp.
_HIGHEST_FRAME_RATE = 1000


class StreamCopier:
    """Adds streams of `source` to `output`, then yields their packets on the new sound's clock."""

    def __init__(
        self, path: Path, source: InputContainer, output: OutputContainer, origin: float
    ) -> None:
        self.path = path
        self.source = source
        self.output = output
        self.origin = origin
        self.copies: dict[int, Stream] = {}
        self.aspects: list[Fraction] = []  # Of each picture's pixels.
        self.times: dict[int, dict[int | None, int]] = {}  # From decoding to showing.
        self.covers: list[av.Packet] = []
        self.uncut = 0  # Pictures that the input hides, and the output cannot.

    def add(self, stream: Stream, thorough: bool) -> None:
        """Add a copy of a stream to the output.

        Unless `thorough`, it only finds out whether the stream fits, and raises if not.
        """
        if is_cover(stream):
            return self._add_cover(stream)
        copy = self.copies[stream.index] = self._empty_copy(stream)
        copy.metadata.update(readable_tags(stream.metadata))
        copy.disposition = stream.disposition
        if isinstance(stream, av.VideoStream):
            self.aspects.append(as_fraction(stream.sample_aspect_ratio) or Fraction(1))
            if stream.codec_context:
                self._describe_picture(stream, copy, thorough)

    def _empty_copy(self, stream: Stream) -> Stream:
        """Return a new output stream with the codec parameters of `stream`."""
        try:
            return self.output.add_stream_from_template(stream, opaque=True)
        except ValueError:
            # PyAV turns down more than the muxers do: m4a's covers, and Matroska's DV and WMV.
            if self.output.format.name == "mov" and stream.codec_context:
                raise
        copy = self.output.add_data_stream()
        BitStreamFilterContext("null", stream, copy)  # This copies all of the codec's parameters.
        copy.time_base = stream.time_base
        return copy

    def _add_cover(self, stream: Stream) -> None:
        """Copy cover art. A tag may name the wrong type of image, so the bytes decide."""
        with open_container(self.path) as source:
            data = bytes(next(source.demux(source.streams[stream.index])))
        with open_container(io.BytesIO(data)) as image:
            kind = image.streams.video[0].codec_context.name.replace("mjpeg", "jpeg")
            if self.output.format.name == "matroska":
                name = stream.metadata.get("filename", f"cover.{kind}")
                self.output.add_attachment(name, f"image/{kind}", data)
                return
            copy = self._empty_copy(image.streams.video[0])
        copy.metadata.update(readable_tags(stream.metadata))
        copy.disposition = Disposition.attached_pic
        packet: av.Packet = av.Packet(data)
        packet.stream = copy
        packet.pts = 0
        packet.dts = 0
        self.covers.append(packet)

    def _describe_picture(self, stream: av.VideoStream, copy: Stream, thorough: bool) -> None:
        """Give a picture's copy the aspect ratio, frame rate and codec tag that players need."""
        codec = stream.name
        aspect = stream.sample_aspect_ratio
        quicktime = self.output.format.name in QUICKTIME
        if codec in ("h264", "hevc") and self.source.format.name in _UNORDERED:
            self.times[stream.index] = self._times_shown(stream.index) if thorough else {}
        if not thorough and not quicktime and self._changes_header(stream.index):
            raise ValueError("Matroska has one header for a track")
        if not isinstance(copy, av.VideoStream):
            return
        settings = copy.codec_context
        tag = stream.codec_context.codec_tag
        if aspect:
            settings.sample_aspect_ratio = aspect
        rates = (stream.average_rate, stream.guessed_rate)  # DV gives its clock as the first.
        if rate := next((each for each in rates if each and each < _HIGHEST_FRAME_RATE), None):
            settings.framerate = rate  # Without it, no timecode track is written.
        if (codec, tag[:2]) == ("prores", "ap") or (quicktime and tag in ("hvc1", "dvh1")):
            settings.codec_tag = tag  # It tells the flavour.
        elif codec == "hevc" and quicktime and thorough and self._is_steady(stream.index):
            settings.codec_tag = "hvc1"  # Apple's players know it by no other name.

    def _changes_header(self, index: int) -> bool:
        """Whether clips with other settings were joined, each with its header in the container."""
        if not self.source.format.name.startswith(("mov", "flv")):
            return False
        with open_container(self.path) as source:
            header = (stream := source.streams[index]).codec_context.extradata
            return any(_header(each) not in (None, header) for each in packets(source, [stream]))

    def _is_steady(self, index: int) -> bool:
        """Whether HEVC has the same parameter sets throughout; under hvc1 only the first count."""
        found: set[bytes | None] = set()
        with open_container(self.path) as source, suppress(av.FFmpegError):
            stream = source.streams[index]
            extractor = BitStreamFilterContext("hevc_mp4toannexb,extract_extradata", stream)
            for packet in packets(source, [stream]):
                found |= set(map(_header, extractor.filter(packet)))
            return len(found - {None}) <= 1
        return False

    def _times_shown(self, index: int) -> dict[int | None, int]:
        """Map each picture's decoding time to its presentation time.

        Only decoding tells the order; FFmpeg's dts2pts filter misplaces the last pictures.
        """
        order: list[int | None] = []
        with open_container(self.path) as source:
            stream = cast(av.VideoStream, source.streams[index])
            stream.codec_context.thread_type = "AUTO"
            for packet in source.demux(stream) if stream.codec_context.reorder_depth else ():
                packet.pts = packet.dts
                with suppress(av.FFmpegError):
                    order += [frame.pts for frame in packet.decode()]
        times = list(zip(order, sorted(each or 0 for each in order), strict=True))
        delay = max(((decoded or 0) - shown for decoded, shown in times), default=0)
        return {decoded: shown + delay for decoded, shown in times}

    def packets(self) -> Iterator[av.Packet]:
        """Yield the copied streams' packets, with times that count from `origin`."""
        streams = [self.source.streams[index] for index in self.copies]
        wanted = [stream for stream in streams if stream.type != "attachment"]
        shifts: dict[int, int] = {}
        latest: dict[int, int] = {}
        for packet in self._shown(packets(self.source, wanted)) if wanted else ():
            stream = packet.stream
            index = packet.stream.index
            if index in self.times:
                packet.pts = self.times[index].get(packet.dts, packet.dts)
            if index not in shifts:
                shifts[index] = round(self.origin / as_fraction(packet.time_base))
                if stream.type == "video" and self.source.format.name in _UNORDERED:
                    shifts[index] += (packet.pts or 0) - (stream.start_time or 0)
            if packet.dts is not None:  # Muxers refuse a time that does not advance.
                earliest = latest.get(index, _EARLIEST) + 1
                packet.dts = latest[index] = max(packet.dts - shifts[index], earliest)
            if packet.pts is not None:
                packet.pts = max(packet.pts - shifts[index], latest.get(index, _EARLIEST))
            if packet.is_discard and stream.type == "video":  # MP4 hides what precedes its start.
                self.uncut += self.output.format.name not in QUICKTIME or (packet.pts or 0) >= 0
            packet.stream = self.copies[index]
            yield packet

    def _shown(self, source: Iterable[av.Packet]) -> Iterator[av.Packet]:
        """Leave out what an edit list cuts, unless a picture that is shown may be built on it."""
        held: dict[int, list[av.Packet]] = {}
        begun: set[int] = set()
        for packet in source:
            index = packet.stream.index
            kind = packet.stream.type
            waiting = held.setdefault(index, [])
            if kind != "video":  # Sound needs one packet of lead-in, which is never heard.
                if packet.is_discard:
                    waiting[:] = [packet] if kind == "audio" and index not in begun else []
                    continue
            elif packet.is_keyframe:
                waiting.clear()
            if not packet.is_discard:
                yield from (*waiting, packet)
                waiting.clear()
                begun.add(index)
            elif not packet.is_disposable:
                waiting.append(packet)


def _header(packet: av.Packet) -> bytes | None:
    """Return the new codec header that a packet brings, if it has one."""
    new = packet.has_sidedata("new_extradata")
    return bytes(packet.get_sidedata("new_extradata")) if new else None
