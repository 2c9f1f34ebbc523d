"""Trains the combiner of microphones, for the best speech from a network that follows it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple

import torch
from numpy.random import Generator
from torch import Tensor

from windfuse_torch.data import Scenes
from windfuse_torch.devices import resolve_device
from windfuse_torch.dsp.spectral import HOP, stft
from windfuse_torch.errors import check_range
from windfuse_torch.fusion.combining import combine, difference_power, matched, moments_of
from windfuse_torch.learned.combiner import Combiner
from windfuse_torch.learned.filter import LearnedFilter, as_complex, as_pairs
from windfuse_torch.model import WindFuse
from windfuse_torch.nn.loss import LossWeights, SpeechLoss
from windfuse_torch.nn.muon import Muon
from windfuse_torch.simulation.faults import overload
from windfuse_torch.simulation.microphones import sound_on_both, voice_beside, wind_on_both
from windfuse_torch.simulation.scenes import SceneMaker
from windfuse_torch.simulation.sensor import sense
from windfuse_torch.simulation.shaping import apply_gain, from_db, log_uniform, lowpass, rms, white
from windfuse_torch.storage import Parts, load_network, save_combiner
from windfuse_torch.training.checkpoints import Checkpoint
from windfuse_torch.training.loop import Losses, Trainer
from windfuse_torch.training.optimisation import ADAM_BETAS, Optimisation, warm_up_hold_decay
from windfuse_torch.training.scene_settings import SceneSettings, check_loss, whole_hops
from windfuse_torch.training.validation import score_in_wind

# Simulating is slow, so a batch is drawn from the latest scenes, and each is used several times.
_RECENT_SCENES = 256
_USES_PER_SCENE = 4
_PRIMED_EVERY = 3  # Steps. These start as files do; streams start from nothing.
_TRANSFER_WEIGHT = 0.02  # Of `transfer_error`, beside the loss of the speech.
_LEAK_FLOOR = 0.03  # A leak of the voice much under this share is good enough.
_WEIGHT_DECAY = 0.01
_LARGEST_NORM = 0.3


@dataclass(kw_only=True)
class CombinerSettings(SceneSettings):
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

    def check(self) -> None:
        check_range(self, "steps batch seconds", 1)
        check_range(self, "learning_rate transfer_steps seed", 0)
        check_loss(self)
        super().check()
        load_network(self.network)

    def sources(self) -> list[Any]:
        named = (self.speech, self.wind, self.noise, self.responses)
        return [source for source in named if source is not None]

    def unused(self) -> dict[str, str]:
        reasons = super().unused()
        simulated = ["pairs", "contact", "wind_contact", "noise_contact", "noise_channels"]
        for key in simulated + ["pair_share"] * bool(self.pair_share):
            reasons[key] = "the combiner's scenes have simulated sensors"
        for key in ("teacher", "recogniser", "residual"):
            reasons[f"loss.{key}"] = "the combiner's loss has no such term"
        return reasons

    def learning_rate_share(self, step: int, _: int) -> float:
        """Each of the two stages warms up and decays."""
        if step < self.transfer_steps:
            return warm_up_hold_decay(step, self.transfer_steps)
        return warm_up_hold_decay(step - self.transfer_steps, self.steps)


class Batch(NamedTuple):
    """Waveforms of two microphones on one device, (batch, 2, time), and a sensor's."""

    voices: Tensor
    microphones: Tensor
    contact: Tensor  # (batch, 1, time)


def draw_pair(
    rng: Generator, scenes: SceneMaker, responses: Sequence[Tensor], samples: int
) -> Tensor:
    """Return (5, samples): the voices at both microphones, all that those hear, and a sensor."""

    def talker() -> Tensor:
        voice = scenes.other_talker(rng, samples)
        return torch.stack([voice, voice_beside(rng, voice, responses)])

    voices = talker()
    weather = rng.random()
    placement = rng.random()
    if rng.random() < 0.4:  # Until someone speaks, other sound is all that the two share.
        start = rng.uniform(0, 0.45) * samples
        voices *= ((torch.arange(samples) - start) / HOP).clamp(0, 1)
    if rng.random() < 0.15:  # Someone elsewhere, to one side.
        voices += talker() * 10 ** (white(rng, 2, 1) * 0.3 - 0.2)
    if 0.68 < placement < 0.92:  # One of the two is far from the mouth.
        voices[1] *= from_db(rng.uniform(-20, -4) if rng.random() < 0.85 else rng.uniform(3, 12))
    noise = from_db(rng.uniform(-75, -40)) * white(rng, 2, samples)
    if weather > 0.12:
        winds = (scenes.wind_at_microphone(rng, samples) for _ in range(1 + (rng.random() < 0.3)))
        unwanted = wind_on_both(rng, *winds)
        if rng.random() < 0.7:
            unwanted += from_db(rng.uniform(-22, 6)) * sound_on_both(
                rng, scenes.outdoor_noise(rng, samples)
            )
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


def _batches(
    scenes: Scenes, responses: Sequence[Tensor], settings: CombinerSettings, first: int
) -> Iterator[Batch]:
    """Yield the batches from step `first` on, each of which depends on its step alone."""
    device = resolve_device(settings.device)
    samples = whole_hops(settings.seconds)
    new_per_step = -(-settings.batch // _USES_PER_SCENE)

    @lru_cache(2 * _RECENT_SCENES)
    def scene(number: int) -> Tensor:
        return draw_pair(scenes.generator(0, number), scenes.maker, responses, samples)

    for step in count(first):
        end = (step + 1) * new_per_step
        numbers = scenes.generator(1, step).integers(
            max(0, end - _RECENT_SCENES), end, settings.batch
        )
        waveforms = torch.stack([scene(number) for number in numbers.tolist()]).to(device)
        yield Batch(*waveforms.split(2, dim=1))


def transfer_error(q: Tensor, voices: Tensor) -> Tensor:
    """Return the mean log of the share of the voice that the transfer q leaves in the difference.

    Args:
        q: (batch, T, 2, bands)
        voices: the moments of the voice alone, (batch, T, 4, bands)
    """
    mean = voices.mean(1, keepdim=True)
    normalised = matched(mean.expand_as(voices) / (mean[:, :, :1] + 1e-12), q)
    return (_LEAK_FLOOR + difference_power(normalised).clamp(max=4)).log().mean()


class CombinerLoss:
    """At first the error of the voice's transfer q, and then the loss of the enhanced speech.

    q alone is quick to learn. The best share g depends on the method, so that has to run.
    """

    def __init__(
        self, combiner: Combiner, network: LearnedFilter, settings: CombinerSettings
    ) -> None:
        self.combiner = combiner
        self.network = network
        self.transfer_steps = settings.transfer_steps
        self.speech_loss = SpeechLoss.from_weights(replace(settings.loss, recogniser=0.0))
        self.speech_loss.to(combiner.pooling.device)

    def __call__(self, batch: Batch, step: int) -> Losses:
        combiner = self.combiner
        network = self.network
        voices, microphones, contact = (
            as_pairs(stft(each, keep_offset=False).permute(0, 3, 1, 2)) for each in batch
        )
        moments = moments_of(microphones) @ combiner.pooling
        state = combiner.initial_state(len(voices))
        if step % _PRIMED_EVERY == 0:
            state = combiner.choose(moments.flip(1), state)[2]
        q, g, _ = combiner.choose(moments, state)
        error = transfer_error(q, moments_of(voices) @ combiner.pooling)
        if step < self.transfer_steps:
            return {"transfer_error": error}
        combined = combine(microphones, q, g, combiner.spread).unsqueeze(2)
        enhanced, _ = network(
            torch.cat([combined, contact], dim=2), network.initial_state(len(voices))
        )
        speech = as_complex(enhanced)[:, network.lookahead :]
        clean = as_complex(voices[:, : speech.shape[1], 0])
        speech_loss = self.speech_loss.from_spectra(speech, clean).mean()
        return {"loss": speech_loss + _TRANSFER_WEIGHT * error}


def train(settings: CombinerSettings, folder: Path, config: dict[str, Any]) -> None:
    """Write the model to `folder`, with `config`: the settings as the user wrote them."""
    checkpoint = Checkpoint(folder, "combiner", config)
    if checkpoint.finished():
        return
    device = resolve_device(settings.device)
    scenes = settings.load_scenes(
        settings.seed, pairs=None, contact=None, pair_share=None, noise_channels=[0]
    )
    responses = settings.reader.responses(settings.responses)
    held_out = settings.load_validation()
    network = load_network(settings.network).requires_grad_(False).to(device)
    torch.manual_seed(settings.seed)
    combiner = Combiner().to(device)
    matrices = [each for each in combiner.parameters() if each.ndim == 2]
    others = [each for each in combiner.parameters() if each.ndim != 2]
    optimisers = (
        Muon(matrices, settings.learning_rate, _WEIGHT_DECAY),
        torch.optim.Adam(others, settings.learning_rate, ADAM_BETAS),
    )
    steps = settings.transfer_steps + settings.steps
    trainer = Trainer(
        combiner,
        partial(_batches, scenes, responses, settings),
        CombinerLoss(combiner, network, settings),
        Optimisation(
            optimisers, steps, settings.batch, _LARGEST_NORM, settings.learning_rate_share
        ),
    )

    def validate(trained: Combiner) -> dict[str, float]:
        model = WindFuse(Parts(network=network, combiner=trained), "learned")
        return score_in_wind(model, device, held_out, second_microphone=True)

    scoring = validate if held_out else None
    log = trainer.fit(checkpoint, settings.checkpoint_every, scoring, settings.validate_every)
    checkpoint.finish(log, save_combiner, combiner)
