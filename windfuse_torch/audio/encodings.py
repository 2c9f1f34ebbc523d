"""From an output's name and its input to a container and a codec."""

import math
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import NamedTuple

import av

from windfuse_torch.audio import wav
from windfuse_torch.audio.pcm import FLOATS, SAMPLE_BYTES
from windfuse_torch.audio.source import AudioFile, Names
from windfuse_torch.errors import WindFuseError

_MUXERS = {
    **dict.fromkeys((".wav", ".wave", ".bwf"), "WAV"),
    **dict.fromkeys((".aif", ".aiff", ".aifc"), "aiff"),
    **dict.fromkeys((".ogg", ".oga"), "ogg"),
    **{f".{name}": name for name in ("w64", "flac", "caf", "au", "opus", "mp3", "mp4", "mov")},
    ".rf64": "RF64",
    **dict.fromkeys((".m4a", ".m4b"), "ipod"),
    ".m4v": "mp4",
    ".webm": "webm",
    ".mkv": "matroska",
}
WRITABLE_SUFFIXES = frozenset(_MUXERS)
VIDEO_SUFFIXES = frozenset(
    ".3gp .3g2 .asf .avi .dv .flv .m2ts .m4v .mkv .mov .mp4 .mpeg .mpg .mts .mxf .ogv .ts .vob "
    ".webm .wmv".split()
)
VIDEO_MUXERS = ("mp4", "mov", "matroska", "webm")
TRACKED_MUXERS = (*VIDEO_MUXERS, "ipod")  # They hold several sound tracks.
_NEAREST = {".3gp": ".mp4", ".3g2": ".mp4", ".aac": ".m4a", ".weba": ".opus", ".mka": ".mkv"}
LARGEST_AIFF = 2**32 - 2**24  # Bytes of sound; the rest is for tags and cover art.
_LOSSY = {"mp3": "libmp3lame", "opus": "libopus", "ogg": "vorbis", "mp4": "aac", "ipod": "aac"}
_LOSSY["webm"] = "libopus"
_HIGHEST_VORBIS_RATE = 192_000  # libsndfile crashes above 200 kHz.
_PCM = {"PCM_16": "s16", "PCM_24": "s24", "PCM_32": "s32", "FLOAT": "f32", "DOUBLE": "f64"}
_MOST_CHANNELS = {"libmp3lame": 2, "aac": 8, "flac": 8}
_USUAL = {
    len(names := tuple(layout.split())): names
    for layout in (
        "FC",
        "FL FR",
        "FL FR FC",
        "FL FR BL BR",
        "FL FR FC BL BR",
        "FL FR FC LFE BL BR",
        "FL FR FC LFE BC SL SR",
        "FL FR FC LFE BL BR SL SR",
    )
}
# AAC needs a layout, and would keep only the bass of a channel that it took for the LFE.
# A lone pair of surround channels is at the back, since FFmpeg 9 reads it there, and reorders.
_AAC_WITHOUT_LFE = _USUAL | {
    len(names := tuple(layout.split())): names
    for layout in ("FL FR FC BL BR BC", "FL FR FC BL BR SL SR", "FL FR FC BL BR BC SL SR")
}
_AAC_4_0 = ("FL", "FR", "FC", "BC")
_VORBIS_ORDER = ("FL", "FC", "FR", "SL", "SR", "BL", "BR", "BC", "LFE")


class TooManyChannels(WindFuseError):
    """A type cannot hold the channels that were to be kept."""


class Encoding(NamedTuple):
    """How an output is written: its container, sample type, codec and channels."""

    container: str  # One of `wav.FAMILY`, or FFmpeg's name.
    subtype: str  # The sample type that the codec is given.
    codec: str = ""
    kept: tuple[int, ...] = ()  # The input's channels that are written; none for a mono mix.

    @property
    def is_lossy(self) -> bool:
        return self.codec in _LOSSY.values()

    def nearest_rate(self, rate: int) -> int:
        """Return the codec's next higher rate, or its highest."""
        if self.codec == "vorbis":
            return min(rate, _HIGHEST_VORBIS_RATE)
        rates = (self.is_lossy and av.Codec(self.codec, "w").audio_rates) or [rate]
        return min((each for each in rates if each >= rate), default=max(rates))

    @property
    def capacity(self) -> float:
        """The most samples that the container holds."""
        if self.container == "aiff":
            return LARGEST_AIFF // SAMPLE_BYTES[self.subtype]
        return math.inf


class Placement(NamedTuple):
    """Channels, fitted to a layout that a format can state."""

    names: Names  # As the file gives them, in its order.
    order: list[int]  # The row of the blocks that each of those takes.
    faithful: bool  # Whether every place that was known is still told.


class NewTrack(NamedTuple):
    """A sound track of the output. `rows` are those of the blocks, in the track's order."""

    replaces: int  # The index of the input's stream.
    names: Names
    rows: list[int]
    faithful: bool


def choose_encoding(
    path: Path, like: AudioFile, as_float: bool = False, kept: Sequence[int] = ()
) -> Encoding:
    """Return the format that the name asks for, with the sample type nearest to the input's.

    `kept` lists the input's channels that the blocks will hold, row by row, and so gives the
    layout. Without it they are mono. A type that cannot hold those channels is refused.
    """
    container = _MUXERS.get(path.suffix.lower())
    if container is None:
        kinds = ".wav, .flac, .aiff, .ogg, .mp3, .m4a, .mp4, .mov, .mkv or .webm"
        raise WindFuseError(f"{path}: cannot write this type; name it {kinds}")
    count = max(map(len, _groups(container, like, kept)))
    encoding = _nearest(container, like, "FLOAT" if as_float else like.subtype, count)
    encoding = encoding._replace(kept=tuple(kept))
    if like.exact and like.frames * max(1, len(kept)) > encoding.capacity:
        raise WindFuseError(f"{path}: {too_long(encoding, like.rate)}; name it .wav or .flac")
    other = ".mov" if like.has_picture and container in VIDEO_MUXERS else ".wav"
    if count > (most := _MOST_CHANNELS.get(encoding.codec, math.inf)):
        raise TooManyChannels(f"{path}: holds {most} channels, not {count}; name it {other}")
    if encoding.codec == "vorbis" and count == 6 and like.names[kept[3]] != "LFE":
        notice = "would keep only the bass of one of 6 channels; name it .opus"
        raise TooManyChannels(f"{path}: {notice}")
    return encoding


def own_suffix(path: Path) -> str:
    """Return the suffix for an output of the input's own type, or of the nearest that is written.

    It equals `path.suffix` if that type can be written. A video always gives a video.
    """
    suffix = path.suffix.lower()
    fallback = ".mkv" if suffix in VIDEO_SUFFIXES else ".wav"
    return path.suffix if suffix in _MUXERS else _NEAREST.get(suffix, fallback)


def is_own_type(encoding: Encoding, like: AudioFile) -> bool:
    """Whether the output has the input's type, or the nearest that can be written."""
    return _MUXERS.get(own_suffix(like.path).lower()) == encoding.container


def drops_picture(encoding: Encoding, like: AudioFile) -> bool:
    """Whether the output is the sound of a video, by itself."""
    return like.has_picture and encoding.container not in VIDEO_MUXERS


def new_tracks(encoding: Encoding, like: AudioFile, used: Collection[int]) -> list[NewTrack]:
    """Return the output's sound tracks.

    A mix takes the place of the main track among those `used`; kept channels stay in theirs.
    """
    tracks = []
    for rows in _groups(encoding.container, like, encoding.kept):
        channels = [encoding.kept[row] for row in rows]
        sources = [each for each in like.tracks if set(each.channels) & set(channels or used)]
        names, order, faithful = place(
            like.names_of(channels) or ("",), encoding.container, encoding.codec
        )
        replaced = max(sources, key=lambda each: each.default).stream
        tracks.append(NewTrack(replaced, names, [(rows or [0])[n] for n in order], faithful))
    return sorted(tracks)


def _groups(container: str, like: AudioFile, kept: Sequence[int]) -> list[list[int]]:
    """Return the rows of the blocks that share a track."""
    spans = [each.channels for each in like.tracks] if container in TRACKED_MUXERS else [kept]
    groups = ([row for row, channel in enumerate(kept) if channel in span] for span in spans)
    return [group for group in groups if group] or [[]]


def place(names: Names, container: str, codec: str = "") -> Placement:
    """Fit channels with these names to the layouts that a format has."""
    count = len(names)
    rows = list(range(len(names)))
    if count == 1 or (count == 2 and codec in _LOSSY.values()):
        return Placement(_USUAL[count], rows, True)
    if names == wav.B_FORMAT and container in wav.FAMILY:
        return Placement(names, rows, True)
    if codec == "libopus" and count in (4, 9, 16) and names == tuple(f"AMBI{n}" for n in rows):
        return Placement(names, rows, True)
    if codec in _LOSSY.values() and count < 7 and "BL" not in names:
        names = tuple({"SL": "BL", "SR": "BR"}.get(name, name) for name in names)
    order = sorted(rows, key=lambda row: (*wav.SPEAKERS, names[row]).index(names[row]))
    ordered = tuple(names[row] for row in order)
    faithful = len(set(names) & set(wav.SPEAKERS)) == count
    if codec in _LOSSY.values() or container in ("aiff", "caf"):
        faithful &= ordered == _USUAL.get(count) or (codec, ordered) == ("aac", _AAC_4_0)
    if container in ("au", "w64") or (container == "matroska" and codec != "flac"):
        faithful &= count == 2
    if not faithful:
        stand_ins = {"aac": _AAC_WITHOUT_LFE, "vorbis": _USUAL}.get(codec, {})
        ordered = stand_ins.get(count, ("",) * count)
        order = rows
    if codec == "vorbis" and count in _USUAL:  # FFmpeg reorders by itself; libsndfile does not.
        moved = tuple(name for name in _VORBIS_ORDER if name in ordered)
        order = [order[ordered.index(name)] for name in moved]
        ordered = moved
    return Placement(ordered, order, faithful or not any(names))


def too_long(encoding: Encoding, rate: int) -> str:
    """Return the error's words for sound that exceeds the format's capacity."""
    hours = encoding.capacity / max(1, len(encoding.kept)) / rate / 3600
    return f"this format holds only {hours:.1f} hours of this sound"


def _nearest(container: str, like: AudioFile, subtype: str, channels: int) -> Encoding:
    """Return the container's encoding that is nearest to this sample type."""
    if container == "ogg" and subtype == "OPUS":
        container = "opus"
    subtype = subtype if subtype in SAMPLE_BYTES else "PCM_16"
    if container in wav.FAMILY:
        same_family = container == "WAV" and like.format in wav.FAMILY
        return Encoding(like.format if same_family else container, subtype)
    if (
        container == "flac"
        or (container == "ogg" and like.format == "OGG_FLAC")
        or (container == "matroska" and subtype not in FLOATS and channels <= 8)
    ):
        return Encoding(container, "PCM_24" if SAMPLE_BYTES[subtype] > 2 else "PCM_16", "flac")
    if container in _LOSSY:
        return Encoding(container, "PCM_32", _LOSSY[container])
    little = container in ("w64", "mov", "matroska")
    if subtype in _PCM:
        return Encoding(container, subtype, f"pcm_{_PCM[subtype]}{'le' if little else 'be'}")
    narrow = {"ULAW": "pcm_mulaw", "ALAW": "pcm_alaw", "PCM_U8": "pcm_u8" if little else "pcm_s8"}
    return Encoding(container, subtype, narrow[subtype])
