"""The settings of each of the three dictionaries, and the spectra that it is trained on."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import max_pool1d

from windfuse_torch.audio.finding import find_audio
from windfuse_torch.audio.reading import open_audio
from windfuse_torch.errors import WindFuseError, check_range, one_line
from windfuse_torch.evaluation.mixing import SAMPLE_SPEECH
from windfuse_torch.functional.products import check_precision
from windfuse_torch.functional.rtf import channel_level, detect_voice
from windfuse_torch.functional.solvers.coding import check_lambda
from windfuse_torch.functional.solvers.table import solver_named
from windfuse_torch.functional.spectral import FRAME, SAMPLE_RATE, stft, without_rumble
from windfuse_torch.recordings.loading import load_clips
from windfuse_torch.simulation import simulate_contact_noise, simulate_wind
from windfuse_torch.simulation.shaping import from_db, remove_rumble, rms
from windfuse_torch.simulation.wind import vary_wind
from windfuse_torch.storage import DICTIONARIES

LIBRITTS = "libritts"
_CLIP_SECONDS = 2


@dataclass
class TrainSettings:
    """conf/train.yaml explains each, and holds the defaults."""

    name: str
    data: Any
    minutes: float | None
    download_to: str
    atoms: int
    lam: float | None
    updates: int
    solver: str
    steps: int | None
    precision: str
    seed: int
    device: str
    output: str


@dataclass
class DictionarySettings(TrainSettings):
    """The dictionary's file in conf/dict adds these."""

    channel: int
    bandwidth: float
    level: float
    pauses_only: bool = False
    simulated_minutes: float = 0
    leak: Any = None

    @property
    def bins(self) -> int:
        return round(self.bandwidth * FRAME / SAMPLE_RATE) + 1

    def check(self) -> None:
        if self.name not in DICTIONARIES:
            raise WindFuseError(f"name must be one of {', '.join(DICTIONARIES)}")
        check_range(self, "atoms updates steps", 1)
        check_range(self, "channel seed", 0)
        check_range(self, "level", 1e-4, 100)
        check_range(self, "bandwidth", 250, SAMPLE_RATE // 2)
        check_range(self, "minutes", 0.001)
        check_range(self, "simulated_minutes", 0, 600)
        check_lambda(self.lam or 0)
        solver_named(self.solver)
        check_precision(self.precision)
        for source in (self.data, self.leak):
            if source not in (None, LIBRITTS):
                find_audio(source)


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
    parts, simulated = [], [(clip, False) for clip in _simulated(settings)]
    for clip, has_speech in [
        *_recorded(settings),
        *simulated,
    ]:
        spectrum = without_rumble(stft(clip, keep_offset=False))
        if has_speech:
            near_voice = max_pool1d(detect_voice(spectrum)[None].float(), 5, 1, 2)[0]
            spectrum = spectrum[:, near_voice == 0]
        if spectrum.numel():
            scale = settings.level / channel_level(spectrum)
            parts.append(spectrum[: settings.bins].mT * scale)
    if not parts:
        raise WindFuseError(f"{settings.data}: has no pauses to train on")
    return torch.cat(parts).mT


def _recorded(settings: DictionarySettings) -> list[tuple[Tensor, bool]]:
    source, channel = settings.data, settings.channel
    if source == LIBRITTS:
        source = download_libritts(Path(settings.download_to))
    elif source is None:
        if settings.name != "speech":
            return []
        source = SAMPLE_SPEECH
    if settings.name == "contact_noise" and open_audio(find_audio(source)[0]).channels == 1:
        channel = 0
    clips = load_clips(source, [channel], settings.minutes, settings.seed)
    return [(clip[0], settings.pauses_only) for clip in clips]


def _simulated(settings: DictionarySettings) -> list[Tensor]:
    if settings.name == "speech":
        return []
    minutes = settings.simulated_minutes or (0 if settings.data else 0.5)
    rng, samples = np.random.default_rng(settings.seed), _CLIP_SECONDS * SAMPLE_RATE
    recordings = load_clips(settings.leak, [0]) if settings.leak else []
    clips = []
    for _ in range(round(60 * minutes / _CLIP_SECONDS)):
        if recordings and rng.random() < 0.7:
            clip = vary_wind(rng, recordings[rng.integers(len(recordings))][0], samples)
        else:
            clip = simulate_wind(samples, rng)
        if settings.name == "contact_noise":
            leak = remove_rumble(clip)
            hiss = simulate_contact_noise(samples, rng)
            clip = hiss + leak * (from_db(rng.uniform(-15, 20)) / rms(leak))
        clips.append(clip)
    return clips
