"""The spectra that one dictionary is trained on, from recordings and from the simulators."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import max_pool1d

from windfuse_torch.data.loading import SAMPLE_SPEECH, sounding_clips
from windfuse_torch.dsp.levels import channel_level
from windfuse_torch.dsp.spectral import SAMPLE_RATE, frames_in, stft, without_rumble
from windfuse_torch.errors import WindFuseError, one_line
from windfuse_torch.fusion.rtf import detect_voice
from windfuse_torch.simulation import simulate_contact_noise, simulate_wind
from windfuse_torch.simulation.shaping import from_db, remove_rumble, rms
from windfuse_torch.simulation.wind import vary_wind
from windfuse_torch.training.dictionaries.settings import LIBRITTS, DictionarySettings

_CLIP_SECONDS = 2  # Of simulated sound.
_VOICE_MARGIN_SECONDS = 0.032  # A pause begins this far from any speech.
_RECORDED_LEAK_SHARE = 0.7


def download_libritts(root: Path) -> Path:
    """Fetch and unpack dev-clean (1.2 GB) unless it is there, and return its folder."""
    try:
        from torchaudio.datasets import LIBRITTS as Corpus  # noqa: N811
    except (ImportError, OSError, RuntimeError) as error:
        raise WindFuseError(
            'data=libritts needs torchaudio (pip install ".[libritts]") in a build that matches '
            f"torch; PyPI's does not load beside a CPU-only torch ({one_line(error)})"
        ) from error
    try:
        root.mkdir(parents=True, exist_ok=True)
        Corpus(root, "dev-clean", download=True)
    except (OSError, RuntimeError) as error:
        raise WindFuseError(f"{root}: cannot download LibriTTS: {one_line(error)}") from error
    return root / "LibriTTS" / "dev-clean"


def training_frames(settings: DictionarySettings) -> Tensor:
    """Return complex (bins, T) frames, up to the bandwidth, with each clip at the same level."""
    pauses_only = settings.pauses_only or settings.source_key == "pairs"
    parts = [_frames(clip, settings, pauses_only) for clip in _recorded(settings)]
    parts += [_frames(clip, settings, pauses_only=False) for clip in _simulated(settings)]
    if not any(map(len, parts)):
        raise WindFuseError(f"{settings.source}: has no pauses to train on")
    return torch.cat(parts).mT


def _frames(clip: Tensor, settings: DictionarySettings, pauses_only: bool) -> Tensor:
    """Map a (time,) clip to complex (T, bins) frames at the dictionary's level."""
    spectrum = without_rumble(stft(clip, frame=settings.frame, keep_offset=False))
    if pauses_only:
        margin = frames_in(_VOICE_MARGIN_SECONDS, settings.frame)
        near_voice = max_pool1d(detect_voice(spectrum)[None].float(), 2 * margin + 1, 1, margin)
        spectrum = spectrum[:, near_voice[0] == 0]
    frames = spectrum[: settings.bins].mT
    return frames * (settings.level / channel_level(spectrum)) if len(frames) else frames


def _recorded(settings: DictionarySettings) -> Iterator[Tensor]:
    """Yield (time,) clips of the dictionary's channel."""
    source = settings.source
    if source == LIBRITTS:
        source = download_libritts(Path(settings.download_to))
    elif source is None:
        if settings.name != "speech":
            return
        source = SAMPLE_SPEECH
    entries = settings.reader.entries(source, settings.sensor_source)
    sensor_alone = settings.name == "contact_noise" and entries[0].open().channels == 1
    channel = 0 if sensor_alone else settings.channel
    clip = None
    for clip in sounding_clips(entries, [channel], settings.minutes, settings.seed):
        yield clip[0]
    if clip is None:
        raise WindFuseError(f"{source}: all of this audio is silent")


def _simulated(settings: DictionarySettings) -> Iterator[Tensor]:
    """Yield (time,) clips of wind, or of a sensor's own noise with wind that leaks into it."""
    rng = np.random.default_rng(settings.seed)
    samples = _CLIP_SECONDS * SAMPLE_RATE
    recordings = settings.reader.mono(settings.leak)
    for _ in range(round(60 * settings.minutes_to_simulate / _CLIP_SECONDS)):
        if recordings and rng.random() < _RECORDED_LEAK_SHARE:
            clip = vary_wind(rng, recordings[rng.integers(len(recordings))], samples)
        else:
            clip = simulate_wind(samples, rng)
        if settings.name == "contact_noise":
            leak = remove_rumble(clip)
            hiss = simulate_contact_noise(samples, rng)
            clip = hiss + leak * (from_db(rng.uniform(-15, 20)) / rms(leak))
        yield clip
