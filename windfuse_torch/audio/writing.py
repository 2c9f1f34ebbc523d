"""Mono audio files, written whole or not at all."""

import warnings
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import soundfile
from torch import Tensor

from windfuse_torch.audio.reading import SOUNDFILE_SUFFIXES, native_name
from windfuse_torch.errors import WindFuseError, WindFuseWarning, one_line
from windfuse_torch.files import atomic_path

_FORMATS = {"wave": "WAV", "bwf": "WAV", "aif": "AIFF", "aifc": "AIFF", "oga": "OGG", "opus": "OGG"}
_NEAREST = {"PCM_U8": "PCM_S8", "PCM_S8": "PCM_U8"} | dict.fromkeys(("PCM_32", "FLOAT"), "PCM_24")
_NEAREST["DOUBLE"] = "PCM_24"
_WAV_FAMILY = ("WAV", "WAVEX", "RF64")
_FLOATS = ("FLOAT", "DOUBLE")
_BLOCK = 1 << 15  # The Vorbis encoder overflows the stack on long writes.


def choose_encoding(
    path: Path, like_format: str, like_subtype: str, frames: int
) -> tuple[str, str]:
    """Return the format that the name asks for, with the sample type nearest to the input's."""
    suffix = path.suffix.lower()
    if suffix not in SOUNDFILE_SUFFIXES:
        raise WindFuseError(f"{path}: cannot write this type; name it .wav, .flac, .aiff or .ogg")
    container = _FORMATS.get(suffix[1:], suffix[1:].upper())
    if container == "WAV" and like_format in _WAV_FAMILY:
        container = like_format
    if container in _WAV_FAMILY and frames * (8 if like_subtype == "DOUBLE" else 4) > 4e9:
        container = "RF64"
    if suffix == ".opus":
        return container, "OPUS"
    # Block codecs such as ADPCM would pad the length.
    plain = like_subtype.startswith(("PCM", "ULAW", "ALAW", *_FLOATS)) or container == "OGG"
    for subtype in (like_subtype, _NEAREST.get(like_subtype)) if plain else ():
        if subtype and soundfile.check_format(container, subtype):
            return container, subtype
    return container, soundfile.default_subtype(container)


class Limiter:
    """Clips what an integer format cannot hold, and says so."""

    def __init__(self, subtype: str) -> None:
        self.active, self.clipped = subtype not in _FLOATS, 0

    def __call__(self, block: Tensor) -> np.ndarray:
        samples = block.detach().cpu().numpy()
        if not self.active:
            return samples
        self.clipped += int((np.abs(samples) > 1).sum())
        return samples.clip(-1, 1)

    def report(self, name: object) -> None:
        if self.clipped:
            notice = f"{name}: {self.clipped} samples were clipped; a WAV with --float keeps them"
            warnings.warn(notice, WindFuseWarning, stacklevel=2)


def write_audio(
    path: Path,
    blocks: Iterable[Tensor],
    rate: int,
    encoding: tuple[str, str] = ("WAV", "PCM_16"),
    overwrite: bool = False,
    channels: int = 1,
) -> None:
    """Write (time,) or (channels, time) blocks."""
    (container, subtype), written = encoding, 0
    limiter = Limiter(subtype)
    with atomic_path(path, overwrite) as partial:
        name = native_name(partial)
        try:
            with soundfile.SoundFile(name, "w", rate, channels, subtype, format=container) as file:
                for block in blocks:
                    for piece in block.split(_BLOCK, dim=-1):
                        file.write(limiter(piece).T)
                    written += block.shape[-1]
            # Encoders do not report a failure of their last write, so read the end back.
            with soundfile.SoundFile(name) as file:
                file.seek(max(0, written - 1))
                complete = len(file.read(1)) == 1
        except (soundfile.SoundFileError, AssertionError) as error:
            cause = one_line(Exception(getattr(error, "error_string", "a write fell short")))
            hint = "; is the disk full?" if written or "System" in cause else ""
            raise WindFuseError(f"{path}: cannot write: {cause.rstrip('.')}{hint}") from error
        if not complete:
            raise WindFuseError(f"{path}: cannot write: the end is missing; is the disk full?")
    limiter.report(path)
