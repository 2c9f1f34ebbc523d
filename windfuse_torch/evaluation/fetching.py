"""Fetches the recordings of a manifest, and arranges them as our results used them.

A manifest's checksum is of the decoded samples, since encoders differ in the bytes they write.
"""

import csv
import hashlib
import http.client
import io
import urllib.parse
import urllib.request
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import soundfile
import torch

from windfuse_torch.dsp.resampling import resample
from windfuse_torch.errors import WindFuseError, import_extra, one_line
from windfuse_torch.files import atomic_path, read_text, write_text

GITHUB = "https://raw.githubusercontent.com"
_TIMEOUT_SECONDS = 60
_RESPONSE_RATE = 48_000  # Of the Aachen AIR database's MATLAB files.
_RESPONSE_PEAK = 0.99
_STRETCHES = 12
_QUIETEST_DB = -70
_TOLERANCE_DB = 1


class Recording(NamedTuple):
    """A line of the manifest.

    The source is resampled to `rate`, cut to `channels` and `samples`, and rounded to `bits`.
    docs/recordings.md explains the other columns.
    """

    file: str
    repository: str
    commit: str
    paths: str
    rate: int
    channels: int
    samples: int
    bits: int
    sha256: str
    levels: str
    licence: str
    text: str


def read_manifest(path: Path) -> list[Recording]:
    """Read a manifest, which has tabs between its columns and their names on its first line."""
    kinds = Recording.__annotations__.items()
    lines = csv.DictReader(io.StringIO(read_text(path)), delimiter="\t", restval="")
    try:
        recordings = [Recording(*(kind(line[key]) for key, kind in kinds)) for line in lines]
    except (KeyError, ValueError) as error:
        raise WindFuseError(f"{path}: line {lines.line_num} lacks or misspells {error}") from error
    for each in recordings:
        if Path(each.file).anchor or ".." in Path(each.file).parts:
            raise WindFuseError(f"{path}: {each.file} would lie outside the folder")
    return recordings


def checksum(sound: np.ndarray) -> str:
    """Return the SHA-256 of (time, channels) samples, as interleaved little-endian float32."""
    return hashlib.sha256(sound.astype("<f4").tobytes()).hexdigest()


def levels(sound: np.ndarray) -> np.ndarray:
    """Return the level in dB of twelve equal stretches of each channel of (time, channels)."""
    power = [np.square(each).mean(0) for each in np.array_split(sound, _STRETCHES)]
    return 10 * np.log10(np.maximum(power, 10 ** (_QUIETEST_DB / 10))).T.ravel()


def fetch(recording: Recording, folder: Path, server: str = GITHUB) -> bool:
    """Put a recording into `folder` unless it is there, and return whether it is ours exactly.

    Otherwise it is ours but for rounding and resampling. Any other sound is refused.
    """
    target = folder / recording.file
    if target.exists():
        try:
            return _check(recording, *_decode(target.name, target.read_bytes()))
        except WindFuseError as error:
            raise WindFuseError(f"the file that is there {error}; delete it first") from error
    content = io.BytesIO()
    sound = _arranged(recording, server)
    kind = target.suffix[1:].upper()
    soundfile.write(content, sound, recording.rate, f"PCM_{recording.bits}", format=kind)
    exact = _check(recording, *_decode(target.name, content.getvalue()))
    with atomic_path(target, overwrite=False) as partial:
        partial.write_bytes(content.getvalue())
    return exact


def write_transcripts(recordings: Sequence[Recording], folder: Path) -> None:
    """Write transcripts.tsv beside the recordings that have a text, unless it is there."""
    lines = defaultdict(list)
    for each in (each for each in recordings if each.text):
        path = folder / each.file
        lines[path.with_name("transcripts.tsv")].append(f"{path.name}\t{each.text}\n")
    for path in (path for path in lines if not path.exists()):
        write_text(path, "".join(lines[path]))


def _arranged(recording: Recording, server: str) -> np.ndarray:
    """Return (time, channels) as 32-bit integers. " + " joins channels, and " | " their pieces."""
    tracks = [
        np.concatenate([_download(recording, path, server) for path in track.split(" | ")])
        for track in recording.paths.split(" + ")
    ]
    if len(tracks) > 1:
        tracks = [track[:, :1] for track in tracks]
    missing = (max(recording.samples - len(track), 0) for track in tracks)
    padded = (np.pad(track, [(0, n), (0, 0)]) for track, n in zip(tracks, missing, strict=True))
    sound = np.hstack([track[: recording.samples] for track in padded])[:, : recording.channels]
    if recording.paths.endswith(".mat"):
        sound *= _RESPONSE_PEAK / np.abs(sound).max()
    # Rounded here, so that samples that are whole numbers already stay as they are.
    scale = 2 ** (recording.bits - 1)
    whole = np.round(sound * scale).clip(-scale, scale - 1).astype(np.int32)
    return whole << (32 - recording.bits)


def _download(recording: Recording, path: str, server: str) -> np.ndarray:
    """Return a source as (time, channels) at the recording's rate."""
    place = urllib.parse.quote(f"{recording.repository}/{recording.commit}/{path}")
    address = f"{server.rstrip('/')}/{place}"
    try:
        with urllib.request.urlopen(address, timeout=_TIMEOUT_SECONDS) as reply:
            sound, rate = _decode(path, reply.read())
    except (OSError, ValueError, http.client.HTTPException) as error:
        raise WindFuseError(f"{address}: {one_line(error)}") from error
    return resample(torch.from_numpy(sound.T), rate, recording.rate).numpy().T


def _decode(name: str, content: bytes) -> tuple[np.ndarray, int]:
    """Return (time, channels) and the rate."""
    try:
        if name.endswith(".mat"):
            stored = import_extra("scipy.io", "eval", "A MATLAB file").loadmat(io.BytesIO(content))
            return stored["h_air"].reshape(-1, 1).astype(float), _RESPONSE_RATE
        return soundfile.read(io.BytesIO(content), always_2d=True)
    except WindFuseError:
        raise
    except Exception as error:  # SciPy has many ways to say that a file is damaged.
        raise WindFuseError("is not audio, or is damaged") from error


def _check(recording: Recording, sound: np.ndarray, rate: int) -> bool:
    if (rate, *sound.shape) == (recording.rate, recording.samples, recording.channels):
        if checksum(sound) == recording.sha256:
            return True
        ours = np.array(recording.levels.split(), float)
        if ours.size and np.abs(levels(sound) - ours).max() <= _TOLERANCE_DB:
            return False
    raise WindFuseError("does not match its checksum")
