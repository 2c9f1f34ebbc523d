"""The spectra that each of the three dictionaries is trained on."""

from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import max_pool1d

from windfuse_torch.audio.finding import find_audio
from windfuse_torch.audio.loading import load_clips
from windfuse_torch.audio.reading import open_audio
from windfuse_torch.cli.launching import Config
from windfuse_torch.errors import WindFuseError, one_line
from windfuse_torch.evaluation.mixing import SAMPLE_SPEECH
from windfuse_torch.functional.rtf import channel_level, detect_voice
from windfuse_torch.functional.spectral import FRAME, SAMPLE_RATE, stft, without_rumble
from windfuse_torch.simulation import simulate_contact_noise, simulate_wind
from windfuse_torch.simulation.shaping import from_db, remove_rumble, rms
from windfuse_torch.simulation.wind import vary_wind

LIBRITTS = "libritts"
_CLIP_SECONDS = 2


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


def training_frames(config: Config) -> Tensor:
    """Return complex (bins, T) frames, up to the bandwidth, with each clip at the same level."""
    bins = round(config["bandwidth"] * FRAME / SAMPLE_RATE) + 1
    parts = []
    for clip, has_speech in [*_recorded(config), *((each, False) for each in _simulated(config))]:
        spectrum = without_rumble(stft(clip, keep_offset=False))
        if has_speech:
            near_voice = max_pool1d(detect_voice(spectrum)[None].float(), 5, 1, 2)[0]
            spectrum = spectrum[:, near_voice == 0]
        if spectrum.numel():
            scale = config["level"] / channel_level(spectrum)
            parts.append(spectrum[:bins].mT * scale)
    if not parts:
        raise WindFuseError(f"{config['data']}: has no pauses to train on")
    return torch.cat(parts).mT


def _recorded(config: Config) -> list[tuple[Tensor, bool]]:
    source, channel = config["data"], config["channel"]
    if source == LIBRITTS:
        source = download_libritts(Path(config["download_to"]))
    elif source is None:
        if config["name"] != "speech":
            return []
        source = SAMPLE_SPEECH
    if config["name"] == "contact_noise" and open_audio(find_audio(source)[0]).channels == 1:
        channel = 0
    clips = load_clips(source, [channel], config["minutes"], config["seed"])
    return [(clip[0], config.get("pauses_only", False)) for clip in clips]


def _simulated(config: Config) -> list[Tensor]:
    if config["name"] == "speech":
        return []
    minutes = config["simulated_minutes"] or (0 if config["data"] else 0.5)
    rng, samples = np.random.default_rng(config["seed"]), _CLIP_SECONDS * SAMPLE_RATE
    recordings = load_clips(config["leak"], [0]) if config.get("leak") else []
    clips = []
    for _ in range(round(60 * minutes / _CLIP_SECONDS)):
        if recordings and rng.random() < 0.7:
            clip = vary_wind(rng, recordings[rng.integers(len(recordings))][0], samples)
        else:
            clip = simulate_wind(samples, rng)
        if config["name"] == "contact_noise":
            leak = remove_rumble(clip)
            hiss = simulate_contact_noise(samples, rng)
            clip = hiss + leak * (from_db(rng.uniform(-15, 20)) / rms(leak))
        clips.append(clip)
    return clips
