"""Copies streams from one container into another, without decoding them."""

import io
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import cast

import av
from av.bitstream import BitStreamFilterContext
from av.container import InputContainer, OutputContainer
from av.stream import Disposition, Stream

from windfuse_torch.audio.demuxing import is_cover, open_container, packets, readable_tags

QUICKTIME = ("mp4", "mov", "ipod")
_UNORDERED = ("avi", "asf")  # They tell when a picture is decoded, but not when it is shown.


class Copier:
    """Adds streams of `source` to `output`, then yields their packets on the new sound's clock."""

    def __init__(
        self, path: Path, source: InputContainer, output: OutputContainer, origin: float
    ) -> None:
        self.path, self.source, self.output, self.origin = path, source, output, origin
        self.copies: dict[int, Stream] = {}
        self.filters: dict[int, BitStreamFilterContext] = {}
        self.times: dict[int, dict[int | None, int]] = {}  # From decoding to showing.
        self.covers: list[av.Packet] = []
        self.uncut = 0  # Pictures that the input hides, and the output cannot.

    def add(self, stream: Stream, thorough: bool) -> None:
        """Unless `thorough`, what takes a pass over the whole file is skipped."""
        if is_cover(stream):
            return self._add_cover(stream)
        copy = self.copies[stream.index] = self._twin(stream)
        copy.metadata.update(readable_tags(stream.metadata))
        copy.disposition = stream.disposition
        if isinstance(stream, av.VideoStream) and stream.codec_context:
            self._describe_picture(stream, copy, thorough)

    def _twin(self, stream: Stream) -> Stream:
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
        """A tag may name the wrong type of image, so the bytes decide."""
        with open_container(self.path) as source:
            data = bytes(next(source.demux(source.streams[stream.index])))
        with open_container(io.BytesIO(data)) as image:
            kind = image.streams.video[0].codec_context.name.replace("mjpeg", "jpeg")
            if self.output.format.name == "matroska":
                name = stream.metadata.get("filename", f"cover.{kind}")
                self.output.add_attachment(name, f"image/{kind}", data)
                return
            copy = self._twin(image.streams.video[0])
        copy.metadata.update(readable_tags(stream.metadata))
        copy.disposition = Disposition.attached_pic
        packet: av.Packet = av.Packet(data)
        packet.stream, packet.pts, packet.dts = copy, 0, 0
        self.covers.append(packet)

    def _describe_picture(self, stream: av.VideoStream, copy: Stream, thorough: bool) -> None:
        codec, aspect = stream.name, stream.sample_aspect_ratio
        quicktime = self.output.format.name in QUICKTIME
        if codec in ("h264", "hevc") and self.source.format.name in _UNORDERED:
            self.times[stream.index] = self._times_shown(stream.index) if thorough else {}
        # PyAV cannot set Matroska's own field for the ratio, so it goes into the picture's header.
        stated = stream.codec_context.sample_aspect_ratio
        if codec in ("h264", "hevc") and not quicktime and (aspect or 1) != (stated or 1):
            change = f"{codec}_metadata=sample_aspect_ratio={aspect or 1}"
            self.filters[stream.index] = BitStreamFilterContext(change, stream, copy)
        if not isinstance(copy, av.VideoStream):
            return
        settings, tag = copy.codec_context, stream.codec_tag
        settings.codec_tag = "\0" * 4  # A filter brings the old container's back.
        if aspect:
            settings.sample_aspect_ratio = aspect
        if rate := stream.average_rate or stream.guessed_rate:
            settings.framerate = rate  # Without it, no timecode track is written.
        if (codec, tag[:2]) == ("prores", "ap") or (quicktime and tag in ("hvc1", "dvh1")):
            settings.codec_tag = tag  # It tells the flavour.
        elif codec == "hevc" and quicktime and thorough and self._is_steady(stream.index):
            settings.codec_tag = "hvc1"  # Apple's players know it by no other name.

    def _is_steady(self, index: int) -> bool:
        """Whether HEVC has the same parameter sets throughout; under hvc1 only the first count."""
        found = set()
        with open_container(self.path) as source, suppress(av.FFmpegError):
            stream = source.streams[index]
            extractor = BitStreamFilterContext("hevc_mp4toannexb,extract_extradata", stream)
            for packet in packets(source, [stream]):
                for each in extractor.filter(packet):
                    if each.has_sidedata("new_extradata"):
                        found.add(bytes(each.get_sidedata("new_extradata")))
            return len(found) <= 1
        return False

    def _times_shown(self, index: int) -> dict[int | None, int]:
        """Only decoding tells the order; FFmpeg's dts2pts filter misplaces the last pictures."""
        order: list[int | None] = []
        with open_container(self.path) as source:
            stream = cast(av.VideoStream, source.streams[index])
            stream.thread_type = "AUTO"
            for packet in source.demux(stream) if stream.codec_context.reorder_depth else ():
                packet.pts = packet.dts
                with suppress(av.FFmpegError):
                    order += [frame.pts for frame in packet.decode()]
        times = list(zip(order, sorted(each or 0 for each in order), strict=True))
        delay = max(((decoded or 0) - shown for decoded, shown in times), default=0)
        return {decoded: shown + delay for decoded, shown in times}

    def packets(self) -> Iterator[av.Packet]:
        streams = [self.source.streams[index] for index in self.copies]
        wanted = [stream for stream in streams if stream.type != "attachment"]
        shifts: dict[int, int] = {}
        latest: dict[int, int] = {}
        for packet in self._shown(self._mended(packets(self.source, wanted))) if wanted else ():
            stream, index = packet.stream, packet.stream.index
            if index not in shifts:
                shifts[index] = round(self.origin / packet.time_base)
                if stream.type == "video" and self.source.format.name in _UNORDERED:
                    shifts[index] += (packet.pts or 0) - (stream.start_time or 0)
            if packet.dts is not None:  # Muxers refuse a time that does not advance.
                earliest = latest.get(index, -(2**62)) + 1
                packet.dts = latest[index] = max(packet.dts - shifts[index], earliest)
            if packet.pts is not None:
                packet.pts = max(packet.pts - shifts[index], latest.get(index, -(2**62)))
            packet.stream = self.copies[index]
            yield packet

    def _mended(self, source: Iterable[av.Packet]) -> Iterator[av.Packet]:
        for packet in source:
            stream = packet.stream
            if stream.index in self.times:
                packet.pts = self.times[stream.index].get(packet.dts, packet.dts)
            change = self.filters.get(stream.index)
            for each in change.filter(packet) if change else [packet]:
                each.stream = stream
                yield each

    def _shown(self, source: Iterable[av.Packet]) -> Iterator[av.Packet]:
        """Leave out what an edit list cuts, unless a picture that is shown may be built on it."""
        held: dict[int, list[av.Packet]] = {}
        for packet in source:
            waiting = held.setdefault(packet.stream.index, [])
            if packet.stream.type != "video":  # Sound needs its lead-in, which is never heard.
                if not packet.is_discard or (packet.stream.type == "audio" and _early(packet)):
                    yield packet
                continue
            if packet.is_keyframe:
                waiting.clear()
            if not packet.is_discard:
                can_hide = self.output.format.name in QUICKTIME
                self.uncut += sum(not (can_hide and _early(each)) for each in waiting)
                yield from (*waiting, packet)
                waiting.clear()
            elif not packet.is_disposable:
                waiting.append(packet)


def _early(packet: av.Packet) -> bool:
    return (packet.pts or 0) < 0
