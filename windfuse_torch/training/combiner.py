"""Trains the combiner of microphones, for the least noise with the voice left as it is."""

import logging
import statistics
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor
from torch.nn.functional import avg_pool2d

from windfuse_torch.audio.finding import find_audio
from windfuse_torch.devices import resolve_device
from windfuse_torch.errors import check_range
from windfuse_torch.functional.combining import (
    combined_power,
    difference_power,
    matched,
    moments_of,
)
from windfuse_torch.functional.spectral import HOP, SAMPLE_RATE, stft
from windfuse_torch.learned.combiner import Combiner
from windfuse_torch.learned.filter import as_pairs
from windfuse_torch.recordings.loading import load_clip
from windfuse_torch.simulation.microphones import sound_on_both, voice_beside, wind_on_both
from windfuse_torch.simulation.scenes import SceneMaker, overload
from windfuse_torch.simulation.shaping import apply_gain, from_db, log_uniform, lowpass, rms, white
from windfuse_torch.storage import load_combiner, save_combiner
from windfuse_torch.training.corpus import Corpus, load_scenes
from windfuse_torch.training.network.muon import Muon
from windfuse_torch.training.optimisers import learning_rate

logger = logging.getLogger(__name__)
_KEPT_SCENES = 256


@dataclass
class CombinerSettings(Corpus):
    """conf/train_combiner.yaml explains each, and holds the defaults."""

    responses: Any
    init: Any
    steps: int
    batch: int
    seconds: float
    learning_rate: float
    distortion: float
    probe: float
    seed: int
    device: str
    output: str

    def check(self) -> None:
        check_range(self, "steps batch seconds", 1)
        check_range(self, "learning_rate distortion probe seed", 0)
        for source in filter(None, (self.speech, self.wind, self.noise, self.responses)):
            find_audio(source)


def draw_pair(
    rng: Generator, scenes: SceneMaker, responses: Sequence[Tensor], samples: int
) -> Tensor:
    """Return (2, microphone, samples): the voices, and all that is added to them."""

    def talker() -> Tensor:
        voice = scenes.bystander(rng, samples)
        return torch.stack([voice, voice_beside(rng, voice, responses)])

    voices, weather, fate = talker(), rng.random(), rng.random()
    if rng.random() < 0.15:  # Someone elsewhere, to one side.
        voices += talker() * 10 ** (white(rng, 2, 1) * 0.3 - 0.2)
    if 0.82 < fate < 0.92:  # One of the two is far from the mouth.
        voices[1] *= from_db(rng.uniform(-20, -4) if rng.random() < 0.75 else rng.uniform(3, 12))
    noise = from_db(rng.uniform(-75, -40)) * white(rng, 2, samples)
    if weather > 0.12:
        winds = (scenes.blow(rng, samples) for _ in range(1 + (rng.random() < 0.3)))
        unwanted = wind_on_both(rng, *winds)
        if rng.random() < 0.7:
            unwanted += from_db(rng.uniform(-22, 6)) * sound_on_both(rng, scenes.din(rng, samples))
        snr = rng.uniform(-17, 5) if weather > 0.27 else rng.uniform(5, 30)
        noise += from_db(-snr) * unwanted / rms(unwanted.flatten())
    heard = overload(rng, voices + noise)
    if fate > 0.92:  # Covered: muffled, or hiss alone.
        left = from_db(rng.uniform(-25, 0)) * (rng.random() < 0.4)
        muffling = left * lowpass(log_uniform(rng, 150, 1500), 2)
        voices[1], heard[1] = apply_gain(torch.stack([voices[1], heard[1]]), muffling)
        heard[1] += from_db(rng.uniform(-60, -10)) * white(rng, samples)
    both = torch.stack([voices, heard - voices])
    if rng.random() < 0.25:  # Unmatched microphones.
        both[:, 1] *= from_db(rng.normal(0, 6)) * (1 if rng.random() < 0.8 else -1)
    return both


def pair_loss(combiner: Combiner, moments: Tensor, distortion: float, probe: float) -> Tensor:
    """Return the mean log of what is left of the noise, and of the change to the voice.

    Args:
        moments: (batch, 3, T, 4, BANDS), of the voices, the noise and their sum
        probe: a steady voice of this power against the noise must pass too. Otherwise the
            combiner would learn to mask the pauses, and mislead the method about the noise.
    """
    voices, noise, heard = moments.unbind(1)
    q, g, _ = combiner.choose(heard, combiner.initial_state(len(heard)))

    def nearby(powers: Tensor, frames: int, bands: int) -> Tensor:
        return avg_pool2d(powers[:, :, 0], (frames, bands), 1, (frames // 2, bands // 2))

    usual = voices.mean(1, keepdim=True)
    before, spoken = nearby(noise, 3, 3), nearby(voices, 3, 3)
    kept = voices + probe * before[:, :, None] * usual / (usual[:, :, :1] + 1e-12)
    changed = (g * g).sum(2, keepdim=True) * difference_power(matched(kept, q))
    after = nearby(combined_power(matched(noise, q), g) + distortion * changed, 3, 3)
    masked = 0.002 * spoken + 3e-4 * usual[:, :, 0] + 1e-6
    matters = 0.15 + (spoken / (spoken + before + masked)) ** 0.3
    return (matters * ((after + masked) / (before + masked)).log()).mean()


def train(settings: CombinerSettings, folder: Path, config: dict[str, Any]) -> None:
    """Write combiner.safetensors to `folder`. It takes minutes, so there is no checkpoint."""
    scenes, paths = (
        load_scenes(settings),
        find_audio(settings.responses) if settings.responses else [],
    )
    responses = [load_clip(path, [0, 1], align=False) for path in paths]
    torch.manual_seed(settings.seed)
    rng, samples = np.random.default_rng(settings.seed), round(settings.seconds * SAMPLE_RATE)
    combiner = load_combiner(Path(settings.init)) if settings.init else Combiner()
    combiner.to(resolve_device(settings.device)).requires_grad_(True)
    weights = list(combiner.parameters())
    optimisers = (
        Muon([each for each in weights if each.ndim == 2], 0.01),
        torch.optim.Adam([each for each in weights if each.ndim != 2], betas=(0.9, 0.98)),
    )
    kept: deque[Tensor] = deque(maxlen=_KEPT_SCENES)
    losses = []
    for step in range(settings.steps):
        # Simulating takes longer than learning, so each scene is used several times.
        for _ in range((settings.batch + 3) // 4):
            parts = stft(draw_pair(rng, scenes, responses, samples // HOP * HOP), keep_offset=False)
            pairs = as_pairs(torch.cat([parts, parts.sum(0, keepdim=True)]).permute(0, 3, 1, 2))
            kept.append(moments_of(pairs.to(combiner.pooling.device)) @ combiner.pooling)
        batch = torch.stack([kept[each] for each in rng.integers(len(kept), size=settings.batch)])
        loss = pair_loss(combiner, batch, settings.distortion, settings.probe)
        combiner.zero_grad()
        loss.backward()
        if torch.nn.utils.clip_grad_norm_(weights, 0.3).isfinite():
            for optimiser in optimisers:
                rate = learning_rate(settings.learning_rate, step, settings.steps)
                optimiser.param_groups[0]["lr"] = rate
                optimiser.step()
        losses.append(loss.item())
        if step % 100 == 99:
            logger.info("step %d, loss %.4f", step + 1, statistics.fmean(losses[-100:]))
    save_combiner(folder / "combiner.safetensors", combiner, config)
    logger.info("Wrote %s", folder / "combiner.safetensors")
