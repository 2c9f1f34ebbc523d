"""What the tables share: the recordings, the networks, and ways to run and to measure them."""

import glob
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from statistics import mean, median

import numpy as np
import torch
from torch import Tensor

from windfuse_torch.audio.finding import find_audio
from windfuse_torch.audio.reading import open_audio
from windfuse_torch.data.loading import load_clip
from windfuse_torch.dsp.spectral import SAMPLE_RATE
from windfuse_torch.errors import WindFuseError
from windfuse_torch.evaluation.mixtures.mixing import add_wind, load_noise
from windfuse_torch.metrics.opinion import metrics_with_mos
from windfuse_torch.metrics.scores import DIGITS, LABELS, score
from windfuse_torch.model import WindFuse
from windfuse_torch.simulation.shaping import from_db, remove_rumble, rms, white

LEVEL = 0.03  # The RMS of every microphone's recording.
SYSTEMS = ["The default", "The default, live", "`small`, live"]
_SNR_IN_WIND = -5

# Recordings that several tables take. No shipped network was trained on them.
FAMILIAR_WIND = "wind/test"
UNFAMILIAR_WIND = "outdoors/wind"
TALKERS = "speech/languages/common_voice_en_*"
ENGLISH = "everyday/words"
DEVICE = "pairs/device"


@dataclass(frozen=True)
class Material:
    """A folder of recordings, and the networks to score. None stands for the shipped one."""

    folder: Path
    default: str | None = None
    small: str | None = None
    background: str | None = None
    recogniser: str = "openai/whisper-base"

    def files(self, pattern: str) -> list[Path]:
        """Return the files of a subfolder or a glob, in the order of their names."""
        root = glob.escape(str(self.folder)) if glob.has_magic(pattern) else self.folder
        return find_audio(Path(root, pattern))

    def sounds(self, pattern: str) -> list[Tensor]:
        """Return each file's first channel, (time,), at 16 kHz and at one level."""
        return [_levelled(load_clip(path, [0]))[0] for path in self.files(pattern)]

    def pairs(self, pattern: str) -> list[Tensor]:
        """Return each file's microphone and sensor, (2, time), likewise."""
        return [_levelled(load_clip(path, [0, 1], align=False)) for path in self.files(pattern)]

    def in_wind(self, pairs: Sequence[Tensor]) -> list[Tensor]:
        """Mix each (2, time) pair with its own stretch of unfamiliar wind, at -5 dB."""
        wind = load_noise(self.files(UNFAMILIAR_WIND), [0])
        return [add_wind(pair, wind, _SNR_IN_WIND, [seed]) for seed, pair in enumerate(pairs)]

    def default_model(self, keep: str = "voices", max_attenuation: float | None = None) -> WindFuse:
        return WindFuse.from_pretrained(self.default, keep=keep, max_attenuation=max_attenuation)

    def small_model(self) -> WindFuse:
        return WindFuse.from_pretrained(self.small or "small")

    def background_model(self) -> WindFuse:
        return WindFuse.from_pretrained(self.background, keep="background")

    def outputs(self, sound: Tensor, rate: int = SAMPLE_RATE) -> list[Tensor]:
        """Return what each of `SYSTEMS` makes of one microphone's (..., time)."""
        default, small = self.default_model(), self.small_model()
        runs = [(default, False), (default, True), (small, True)]
        return [enhance(model, without_sensor(sound), live, rate) for model, live in runs]


def _levelled(channels: Tensor) -> Tensor:
    """Scale (channels, time) to `LEVEL` in the first channel, without what lies under 60 Hz."""
    channels = remove_rumble(channels)
    return channels * LEVEL / rms(channels[0])


def as_recorded(path: Path) -> tuple[Tensor, int]:
    """Return a file's first channel, (time,), at its own level, and its own sample rate."""
    audio = open_audio(path)
    return torch.cat([torch.as_tensor(block[0]) for block in audio.blocks()]), audio.rate


def fitted(sound: Tensor, seconds: float) -> Tensor:
    """Repeat or cut (..., time) to this length."""
    return sound[..., torch.arange(round(seconds * SAMPLE_RATE)) % sound.shape[-1]]


def hiss(*shape: int) -> Tensor:
    """Return the same faint white noise each time, 50 dB under `LEVEL`."""
    return LEVEL * from_db(-50) * white(np.random.default_rng(0), *shape)


def without_sensor(sound: Tensor) -> Tensor:
    """Map (..., time) to (..., 2, time), with a silent sensor."""
    return torch.stack([sound, torch.zeros_like(sound)], dim=-2)


@torch.no_grad()
def enhance(model: WindFuse, pair: Tensor, live: bool = False, rate: int = SAMPLE_RATE) -> Tensor:
    """Map (..., 2, time) to the speech, (..., time), as from a file or from a live stream."""
    acoustic, contact = pair.unbind(-2)
    if not live:
        return model(acoustic, contact, rate)
    stream = model.stream(rate)
    return torch.cat([stream.process(acoustic, contact), stream.flush()], dim=-1)


def level_change(before: Tensor, after: Tensor) -> float:
    """Return by how many dB the (time,) sound `after` is louder than `before`."""
    return float(20 * (rms(after) / rms(before)).log10())


def mean_cell(metric: str, cleans: Sequence[Tensor], estimates: Sequence[Tensor]) -> str:
    """Return a cell with a metric's mean over (time,) sounds. If one fails, that is an error."""
    metrics = metrics_with_mos()
    if metric not in metrics:
        raise WindFuseError('MOS needs distillmos: run pip install ".[mos]"')
    values = []
    for clean, estimate in zip(cleans, estimates, strict=True):
        scores = score(clean, estimate, {metric: metrics[metric]})
        if scores.failures:
            raise WindFuseError(f"{LABELS[metric]} failed: {scores.failures[metric]}")
        values.append(scores.values[metric])
    return f"{mean(values):.{DIGITS[metric]}f}"


def median_and_worst(changes: Sequence[float], should_stay: bool = True) -> str:
    """Return a cell for changes in level, of sounds that should stay or of those that should go.

    >>> median_and_worst([-0.01, 0.5, -3]), median_and_worst([-40, -20, -9], should_stay=False)
    ('0.0 / -3.0', '-20.0 / -9.0')
    """
    worst = max(changes, key=abs) if should_stay else max(changes)
    return f"{median(changes):z.1f} / {worst:z.1f}"
