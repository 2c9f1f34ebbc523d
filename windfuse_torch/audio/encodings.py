"""From an output's name and its input to a container and a codec."""

import math
from pathlib import Path
from typing import NamedTuple

from windfuse_torch.audio import wav
from windfuse_torch.audio.pcm import FLOATS, SAMPLE_BYTES
from windfuse_torch.audio.source import AudioFile
from windfuse_torch.errors import WindFuseError

_MUXERS = {
    **dict.fromkeys((".wav", ".wave", ".bwf"), "WAV"),
    **dict.fromkeys((".aif", ".aiff", ".aifc"), "aiff"),
    **dict.fromkeys((".ogg", ".oga"), "ogg"),
    **{f".{name}": name for name in ("w64", "flac", "caf", "au", "opus", "mp3", "mp4", "mov")},
    ".rf64": "RF64",
    ".m4a": "ipod",
    ".mkv": "matroska",
}
WRITABLE_SUFFIXES = frozenset(_MUXERS)
VIDEO_MUXERS = ("mp4", "mov", "matroska")
# An input keeps these by default. A video or an m4a is made only on request.
SOUND_SUFFIXES = frozenset(s for s, name in _MUXERS.items() if name not in (*VIDEO_MUXERS, "ipod"))
LARGEST_AIFF = 2**32 - 2**24  # Bytes of sound; the rest is for tags and cover art.
_LOSSY = {"mp3": "libmp3lame", "opus": "libopus", "ogg": "vorbis", "mp4": "aac", "ipod": "aac"}
_PCM = {"PCM_16": "s16", "PCM_24": "s24", "PCM_32": "s32", "FLOAT": "f32", "DOUBLE": "f64"}


class Encoding(NamedTuple):
    container: str  # One of `wav.FAMILY`, or FFmpeg's name.
    subtype: str  # The sample type that the codec is given.
    codec: str = ""

    @property
    def capacity(self) -> float:
        """The most samples that the container holds."""
        if self.container == "aiff":
            return LARGEST_AIFF // SAMPLE_BYTES[self.subtype]
        return math.inf


def choose_encoding(path: Path, like: AudioFile, as_float: bool = False) -> Encoding:
    """Return the format that the name asks for, with the sample type nearest to the input's."""
    container = _MUXERS.get(path.suffix.lower())
    if container is None:
        kinds = ".wav, .flac, .aiff, .ogg, .mp3, .m4a, .mp4, .mov or .mkv"
        raise WindFuseError(f"{path}: cannot write this type; name it {kinds}")
    encoding = _nearest(container, like, "FLOAT" if as_float else like.subtype)
    if like.exact and like.frames > encoding.capacity:
        raise WindFuseError(f"{path}: {too_long(encoding, like.rate)}; name it .wav or .flac")
    return encoding


def too_long(encoding: Encoding, rate: int) -> str:
    return f"this format holds only {encoding.capacity / rate / 3600:.1f} hours of this sound"


def _nearest(container: str, like: AudioFile, subtype: str) -> Encoding:
    if container == "ogg" and subtype == "OPUS":
        container = "opus"
    subtype = subtype if subtype in SAMPLE_BYTES else "PCM_16"
    if container in wav.FAMILY:
        same_family = container == "WAV" and like.format in wav.FAMILY
        return Encoding(like.format if same_family else container, subtype)
    if (
        container == "flac"
        or (container == "ogg" and like.format == "OGG_FLAC")
        or (container == "matroska" and subtype not in FLOATS)
    ):
        return Encoding(container, "PCM_24" if SAMPLE_BYTES[subtype] > 2 else "PCM_16", "flac")
    if container in _LOSSY:
        return Encoding(container, "PCM_32", _LOSSY[container])
    little = container in ("w64", "mov", "matroska")
    if subtype in _PCM:
        return Encoding(container, subtype, f"pcm_{_PCM[subtype]}{'le' if little else 'be'}")
    narrow = {"ULAW": "pcm_mulaw", "ALAW": "pcm_alaw", "PCM_U8": "pcm_u8" if little else "pcm_s8"}
    return Encoding(container, subtype, narrow[subtype])
