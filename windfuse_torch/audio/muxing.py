"""Writing through FFmpeg: new sound, beside copies of the input's other streams."""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from fractions import Fraction
from heapq import merge
from itertools import islice
from pathlib import Path
from typing import BinaryIO, cast

import av
import numpy as np
from av.container import OutputContainer

from windfuse_torch.audio import ogg
from windfuse_torch.audio.demuxing import (
    as_fraction,
    chapters,
    open_container,
    placeless_tags,
    tidy_tags,
)
from windfuse_torch.audio.encodings import Encoding, NewTrack, drops_picture
from windfuse_torch.audio.remuxing.matroska import set_aspects
from windfuse_torch.audio.remuxing.streams import QUICKTIME, StreamCopier
from windfuse_torch.audio.source import AudioFile

_BITS_PER_SAMPLE = {"aac": 2.7, "libmp3lame": 2.7, "libopus": 2}  # 128 and 96 kbit/s at 48 kHz.
_BIT_RATE_STEP = 16_000  # Bit/s, for each channel.


@dataclass(frozen=True)
class Muxing:
    """What goes into a file. The streams `copied` and the chapters come from `like`."""

    rate: int  # One that the codec has.
    encoding: Encoding
    tracks: Sequence[NewTrack]
    tags: Mapping[str, str] = field(default_factory=dict)
    like: AudioFile | None = None
    copied: Collection[int] = ()
    start: float = 0  # When the sound starts, in seconds.

    def write(
        self, path: Path | BinaryIO, blocks: Iterable[np.ndarray], trial: bool = False
    ) -> int:
        """Write (channels, samples) blocks, and return how many cut pictures are shown again.

        A `trial` stops as soon as each stream has a packet.
        """
        with ExitStack() as stack:
            output = stack.enter_context(self._create(path))
            if self.like is None:
                sounds = [self._add_sound(output, track) for track in self.tracks]
                for packet in self._encoded(sounds, blocks):
                    output.mux(packet)
                return 0
            source = stack.enter_context(open_container(self.like.path))
            copier = StreamCopier(self.like.path, source, output, self.like.origin)
            new = {track.replaces: track for track in self.tracks}
            sounds = []
            for stream in source.streams:
                if stream.index in new:
                    sounds.append(sound := self._add_sound(output, new[stream.index]))
                    allowed = placeless_tags if drops_picture(self.encoding, self.like) else dict
                    sound.metadata.update(allowed(tidy_tags(stream.metadata)))
                    sound.disposition = stream.disposition
                elif stream.index in self.copied:
                    copier.add(stream, thorough=not trial)
            if self.encoding.container not in ogg.COMMENTED:
                output.set_chapters(chapters(source, self.like.origin))
            output.start_encoding()
            output.mux(copier.covers)
            copied = _opening(copier) if trial else copier.packets()
            for packet in merge(copied, self._encoded(sounds, blocks), key=_time):
                output.mux(packet)
        shaped = self.encoding.container in ("matroska", "webm") and set(copier.aspects) - {1}
        if shaped and isinstance(path, Path):
            set_aspects(path, copier.aspects)
        return copier.uncut

    def _create(self, path: Path | BinaryIO) -> OutputContainer:
        """Open the output with its tags, and with the options that its type needs."""
        container = self.encoding.container
        options = {}
        if container == "aiff" and (self.tags or self.copied):
            options["write_id3v2"] = "1"
        if container in QUICKTIME:
            options["movie_timescale"] = str(self.rate)  # Or the length is rounded.
        if container == "mp4":
            options["strict"] = "unofficial"  # Or 360 degrees and Dolby Vision go unmarked.
        if container in ("mp4", "mov") and any(key.lower().startswith("com.") for key in self.tags):
            options["movflags"] = "use_metadata_tags"  # A phone's place, make and model.
        target = f"file:{path}" if isinstance(path, Path) else path
        output = av.open(target, "w", container, container_options=options)
        output.metadata.update(self.tags)
        return output

    def _add_sound(self, output: OutputContainer, track: NewTrack) -> av.AudioStream:
        """Add the encoder of a new track."""
        codec = self.encoding.codec
        rate = self.rate
        names = track.names
        count = len(track.names)
        layout = "+".join(names) if all(names) else f"{count} channels"
        sound = cast(av.AudioStream, output.add_stream(codec, rate, layout=layout))
        sound.codec_context.time_base = Fraction(1, rate)
        if codec == "libopus" and count > 2:  # Its default mixes up the channels of 5.0 and 6.1.
            family = {"FL": "1", "AMBI0": "2", "": "255"}[names[0]]
            sound.codec_context.options = {"mapping_family": family}
        if codec == "aac" and rate < 32_000:  # There, its default misses levels by up to 3 dB.
            sound.codec_context.options = {"aac_coder": "fast"}
        if codec == "flac":
            sound.codec_context.format = av.AudioFormat(
                "s32" if self.encoding.subtype == "PCM_24" else "s16"
            )
        elif codec in _BITS_PER_SAMPLE:
            steps = round(_BITS_PER_SAMPLE[codec] * rate / _BIT_RATE_STEP)
            sound.codec_context.bit_rate = _BIT_RATE_STEP * count * steps
        return sound

    def _encoded(
        self, sounds: Sequence[av.AudioStream], blocks: Iterable[np.ndarray]
    ) -> Iterator[av.Packet]:
        """Encode (channels, samples) blocks into the packets of all new tracks."""
        packets = self._packets(sounds, blocks)
        if self.encoding.container == "mp3":
            yield from map(_with_whole_delay, islice(packets, 1))
        yield from packets

    def _packets(
        self, sounds: Sequence[av.AudioStream], blocks: Iterable[np.ndarray]
    ) -> Iterator[av.Packet]:
        done = round(self.start * self.rate)
        for block in blocks:
            for sound, track in zip(sounds, self.tracks, strict=True):
                samples = block[track.rows].T.reshape(1, -1)
                frame = av.AudioFrame.from_ndarray(samples, "flt", sound.codec_context.layout.name)
                frame.rate = self.rate
                frame.time_base = Fraction(1, self.rate)
                frame.pts = done
                yield from sound.encode(frame)
            done += block.shape[-1]
        for sound in sounds:
            yield from sound.encode(None)


def _with_whole_delay(first: av.Packet) -> av.Packet:
    """State all of the MP3 encoder's delay in its first packet.

    Under 32 kHz, FFmpeg 9 spreads the delay over two packets, but writes only the first one's share
    into the file's header. The sound would play 529 samples late.
    """
    if first.has_sidedata("skip_samples") and first.pts is not None and first.pts < 0:
        skipped = first.get_sidedata("skip_samples")
        skipped.update((-first.pts).to_bytes(4, "little") + bytes(skipped)[4:])
        first.set_sidedata(skipped)
    return first


def _time(packet: av.Packet) -> float:
    """Return when a packet is decoded, in seconds."""
    ticks = packet.pts if packet.dts is None else packet.dts
    return float((ticks or 0) * as_fraction(packet.time_base))


def _opening(copier: StreamCopier) -> Iterator[av.Packet]:
    """Yield the first packet of each copied stream."""
    waiting = {copy.index for copy in copier.copies.values()}
    for packet in copier.packets():
        if packet.stream.index in waiting:
            waiting.remove(packet.stream.index)
            yield packet
        if not waiting:
            return
