"""Trains the combiner of microphones, for the best speech from a network that follows it."""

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

from windfuse_torch.devices import resolve_device
from windfuse_torch.errors import check_range
from windfuse_torch.functional.combining import (
    combine,
    difference_power,
    matched,
    moments_of,
)
from windfuse_torch.functional.spectral import HOP, SAMPLE_RATE, stft
from windfuse_torch.learned.combiner import Combiner
from windfuse_torch.learned.filter import as_complex, as_pairs
from windfuse_torch.simulation.contact import sense
from windfuse_torch.simulation.microphones import sound_on_both, voice_beside, wind_on_both
from windfuse_torch.simulation.scenes import SceneMaker, overload
from windfuse_torch.simulation.shaping import apply_gain, from_db, log_uniform, lowpass, rms, white
from windfuse_torch.storage import load_network, save_combiner
from windfuse_torch.training.corpus import Corpus, load_responses, load_scenes
from windfuse_torch.training.loss import LossWeights, SpeechLoss
from windfuse_torch.training.network.muon import Muon
from windfuse_torch.training.network.recurrence import quicken
from windfuse_torch.training.optimisers import learning_rate

logger = logging.getLogger(__name__)
_KEPT_SCENES = 256


@dataclass
class CombinerSettings(Corpus):
    """conf/train_combiner.yaml explains each, and holds the defaults."""

    responses: Any
    network: Any
    transfer_steps: int
    steps: int
    batch: int
    seconds: float
    learning_rate: float
    loss: LossWeights
    seed: int
    device: str
    output: str

    def check(self) -> None:
        check_range(self, "steps batch seconds", 1)
        check_range(self, "learning_rate transfer_steps seed", 0)
        self.check_corpus(self.responses)
        load_network(self.network)


def draw_pair(
    rng: Generator, scenes: SceneMaker, responses: Sequence[Tensor], samples: int
) -> Tensor:
    """Return (5, samples): the voices at both microphones, all that those hear, and a sensor."""

    def talker() -> Tensor:
        voice = scenes.bystander(rng, samples)
        return torch.stack([voice, voice_beside(rng, voice, responses)])

    voices, weather, placement = talker(), rng.random(), rng.random()
    if rng.random() < 0.4:  # Until someone speaks, other sound is all that the two share.
        start = rng.uniform(0, 0.45) * samples
        voices *= ((torch.arange(samples) - start) / HOP).clamp(0, 1)
    if rng.random() < 0.15:  # Someone elsewhere, to one side.
        voices += talker() * 10 ** (white(rng, 2, 1) * 0.3 - 0.2)
    if 0.68 < placement < 0.92:  # One of the two is far from the mouth.
        voices[1] *= from_db(rng.uniform(-20, -4) if rng.random() < 0.85 else rng.uniform(3, 12))
    noise = from_db(rng.uniform(-75, -40)) * white(rng, 2, samples)
    if weather > 0.12:
        winds = (scenes.blow(rng, samples) for _ in range(1 + (rng.random() < 0.3)))
        unwanted = wind_on_both(rng, *winds)
        if rng.random() < 0.7:
            unwanted += from_db(rng.uniform(-22, 6)) * sound_on_both(rng, scenes.din(rng, samples))
        snr = rng.uniform(-17, 5) if weather > 0.27 else rng.uniform(5, 30)
        noise += from_db(-snr) * unwanted / rms(unwanted.flatten())
    microphones = overload(rng, voices + noise)
    if placement > 0.92:  # Covered: muffled, or hiss alone.
        left = from_db(rng.uniform(-25, 0)) * (rng.random() < 0.4)
        muffling = left * lowpass(log_uniform(rng, 150, 1500), 2)
        voices[1], microphones[1] = apply_gain(torch.stack([voices[1], microphones[1]]), muffling)
        microphones[1] += from_db(rng.uniform(-60, -10)) * white(rng, samples)
    both = torch.stack([voices, microphones])
    if rng.random() < 0.25:  # Unmatched microphones.
        both[:, 1] *= from_db(rng.normal(0, 6)) * (1 if rng.random() < 0.8 else -1)
    contact = torch.zeros(samples)
    if rng.random() < 0.5:
        leak = from_db(-rng.uniform(15, 28)) * noise[0].roll(samples // 2)
        contact = leak + sum(sense(rng, voices[0] / rms(voices[0])))
    return torch.cat([both.flatten(0, 1), contact[None]])


def transfer_error(q: Tensor, voices: Tensor) -> Tensor:
    """Return the mean log of the share of the voice that q leaves in D, from its moments."""
    usual = voices.mean(1, keepdim=True)
    typical = matched(usual.expand_as(voices) / (usual[:, :, :1] + 1e-12), q)
    return (0.03 + difference_power(typical).clamp(max=4)).log().mean()


class _Objective:
    """q alone is quick to learn. What g is best depends on the method, so that has to run."""

    def __init__(self, combiner: Combiner, settings: CombinerSettings) -> None:
        self.combiner, device = combiner, combiner.pooling.device
        self.method = load_network(settings.network).requires_grad_(False).to(device)
        self.speech_loss = SpeechLoss(settings.loss).to(device)
        if device.type == "cpu":
            quicken(self.method)

    def __call__(self, scenes: Tensor, primed: bool, whole: bool) -> Tensor:
        combiner, method, size = self.combiner, self.method, len(scenes)
        spectra = as_pairs(stft(scenes, keep_offset=False).permute(0, 3, 1, 2))
        voices, microphones, contact = spectra.split(2, dim=2)
        moments, state = moments_of(microphones) @ combiner.pooling, combiner.initial_state(size)
        if primed:  # As files start; streams start from nothing.
            state = combiner.choose(moments.flip(1), state)[2]
        q, g, _ = combiner.choose(moments, state)
        error = transfer_error(q, moments_of(voices) @ combiner.pooling)
        if not whole:
            return error
        combined = torch.cat(
            [combine(microphones, q, g, combiner.spread).unsqueeze(2), contact], dim=2
        )
        speech = as_complex(method(combined, method.initial_state(size))[0])[:, method.lookahead :]
        clean = as_complex(voices[:, : speech.shape[1], 0])
        loss: Tensor = self.speech_loss(speech, clean) + 0.02 * error
        return loss


def train(settings: CombinerSettings, folder: Path, config: dict[str, Any]) -> None:
    """Write combiner.safetensors to `folder`. It takes minutes, so there is no checkpoint."""
    scenes, device = load_scenes(settings), resolve_device(settings.device)
    responses = load_responses(settings.responses)
    torch.manual_seed(settings.seed)
    rng = np.random.default_rng(settings.seed)
    samples = round(settings.seconds * SAMPLE_RATE / HOP) * HOP
    combiner = Combiner().to(device)
    objective, weights = _Objective(combiner, settings), list(combiner.parameters())
    optimisers = (
        Muon([each for each in weights if each.ndim == 2], 0.01),
        torch.optim.Adam([each for each in weights if each.ndim != 2], betas=(0.9, 0.98)),
    )
    kept: deque[Tensor] = deque(maxlen=_KEPT_SCENES)
    for whole, steps in ((False, settings.transfer_steps), (True, settings.steps)):
        losses = []
        for step in range(steps):
            # Simulating is slow, so each scene is used several times.
            for _ in range((settings.batch + 3) // 4):
                kept.append(draw_pair(rng, scenes, responses, samples).to(device))
            batch = [kept[each] for each in rng.integers(len(kept), size=settings.batch)]
            loss = objective(torch.stack(batch), step % 3 == 0, whole)
            for weight, gradient in zip(
                weights, torch.autograd.grad(loss, weights, materialize_grads=True), strict=True
            ):
                weight.grad = gradient
            if torch.nn.utils.clip_grad_norm_(weights, 0.3).isfinite():
                for optimiser in optimisers:
                    rate = learning_rate(settings.learning_rate, step, steps)
                    optimiser.param_groups[0]["lr"] = rate
                    optimiser.step()
            losses.append(loss.item())
            if step % 100 == 99:
                logger.info("step %d, loss %.4f", step + 1, statistics.fmean(losses[-100:]))
    save_combiner(folder / "combiner.safetensors", combiner, config)
    logger.info("Wrote %s", folder / "combiner.safetensors")
