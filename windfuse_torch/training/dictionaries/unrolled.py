"""Dictionaries trained through the solver, on the speech that `fusion` and `wiener` give."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import count
from typing import NamedTuple

import torch
from torch import Tensor, nn

from windfuse_torch.data import Scenes
from windfuse_torch.dsp.spectral import frame_length, istft, stft, without_rumble
from windfuse_torch.dsp.statistics import BlockStatistics, RecursiveStatistics
from windfuse_torch.fusion.alternation import SPLIT, FusionSettings
from windfuse_torch.fusion.framewise import code_and_filter
from windfuse_torch.fusion.reweighting import REWEIGHTING_SHAPE
from windfuse_torch.fusion.wiener import (
    DEFAULT_CUES,
    cue_table,
    cue_weights,
    sensor_reliability,
)
from windfuse_torch.migrations import joint_weights, on_loading
from windfuse_torch.nn.dictionaries import Dictionaries
from windfuse_torch.nn.fusion import DictionaryFusion
from windfuse_torch.nn.loss import SpeechLoss, with_residual
from windfuse_torch.sparse.products import has_native_bfloat16
from windfuse_torch.storage import DICTIONARIES, Parts
from windfuse_torch.training.loop import Losses, Trainer
from windfuse_torch.training.optimisation import ADAM_BETAS, Optimisation
from windfuse_torch.training.scene_settings import whole_hops

_WIDEST_SCALE = 2.0  # An atom's norm stays within e to this power of 1.
_ENVELOPE_HERTZ = 156.25  # How far an atom's first spectrum is smoothed.
RATES = "learning_rate", "constants_rate", "wiener_rate", "pricing_rate"


@dataclass(frozen=True)
class TuningSchedule:
    """conf/dict/joint.yaml explains each."""

    steps: int
    batch: int
    seconds: float
    learning_rate: float
    constants_rate: float
    wiener_rate: float
    pricing_rate: float


class Envelope(nn.Module):
    """Maps directions to atoms whose learnt norms act as their own λ.

    An entry moves in proportion to the atom's first size around its bin. Otherwise the noise of
    the gradients would fill every bin, and each code would spray that over the speech.

    Args:
        pairs: the first dictionary, (F, atoms, 2)
    """

    envelope: Tensor

    def __init__(self, pairs: Tensor) -> None:
        super().__init__()
        norms = _norms(pairs)
        nearby = BlockStatistics().smooth_frequency(
            (pairs / norms).square().sum(-1), _ENVELOPE_HERTZ
        )
        audible = without_rumble(nearby * pairs.flatten(1).any(1)[:, None])
        self.register_buffer("envelope", audible.sqrt()[..., None])
        self.scale = nn.Parameter((norms.log() / _WIDEST_SCALE).clamp(-0.999, 0.999).atanh())

    def direction_of(self, pairs: Tensor) -> Tensor:
        return pairs / _norms(pairs) / self.envelope.clamp_min(1e-6)

    def forward(self, direction: Tensor) -> Tensor:
        pairs = direction * self.envelope
        return pairs * ((_WIDEST_SCALE * self.scale.tanh()).exp() / _norms(pairs))


def _norms(pairs: Tensor) -> Tensor:
    """Map (F, atoms, 2) to each atom's norm, (1, atoms, 1)."""
    norms: Tensor = pairs.norm(dim=(0, 2), keepdim=True)
    return norms.clamp_min(1e-12)


class TunedModel(nn.Module):
    """The three dictionaries, λ, η and the constants of `wiener`, as unconstrained parameters."""

    def __init__(self, start: Parts, settings: FusionSettings, reweights: bool = True) -> None:
        """Without `reweights`, and with no such weights in `start`, all atoms share one λ."""
        super().__init__()
        self.bins = len(start.dictionaries["speech"])
        envelopes = {name: Envelope(start.dictionaries[name]) for name in DICTIONARIES}
        raw = {
            name: each.direction_of(start.dictionaries[name]) for name, each in envelopes.items()
        }
        atoms = Dictionaries(raw, DICTIONARIES, envelopes)
        if reweights or start.pricing is not None:
            first = torch.zeros(REWEIGHTING_SHAPE) if start.pricing is None else start.pricing
            atoms.pricing = nn.Parameter(first.clone())
        self.log_cues = nn.Parameter(cue_table(start.cues or DEFAULT_CUES).float().log())
        inside = replace(settings, lam=settings.lam + 1e-6, eta=min(max(settings.eta, 1e-3), 0.999))
        self.levels = start.levels  # To train them too would only repeat λ and η.
        learn = "lam", "eta"
        self.fusion = DictionaryFusion.around(atoms, inside, self.levels, self.log_cues, learn)
        self.register_load_state_dict_pre_hook(on_loading(joint_weights))

    def forward(
        self, spectra: Tensor, statistics: BlockStatistics
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Enhance complex (batch, 2, F, T) spectra.

        Returns:
            the (batch, F, T) speech of `fusion` and of `wiener`, and each sensor's reliability
        """
        dtype = torch.bfloat16 if has_native_bfloat16(spectra.device) else torch.float32
        recipe = self.fusion.recipe(spectra, (0, 1), dtype)
        cues = cue_weights(self.log_cues.exp(), self.bins)
        spectra = statistics.admit(spectra, recipe.levels)
        reliability = sensor_reliability(spectra, statistics)
        gain = statistics.gains[:, 0]
        coded, filtered = code_and_filter(spectra, statistics, recipe, reliability, cues)
        return coded.speech / gain, filtered / gain, reliability.contact.mean((1, 2))

    @torch.no_grad()
    def parts(self) -> Parts:
        """Return what a model file holds."""
        fusion = self.fusion
        numbers = fusion.lam.item(), fusion.eta.item()
        steps = FusionSettings(solver=SPLIT, steps=fusion.steps).steps_per_update
        pricing = fusion.atoms.pricing
        return Parts(
            {name: fusion.atoms.pairs(name) for name in DICTIONARIES},
            levels=self.levels,
            settings=FusionSettings(*numbers, SPLIT, steps, fusion.rtf_updates),
            cues=dict(zip(DEFAULT_CUES, self.log_cues.exp().tolist(), strict=True)),
            pricing=pricing.clone() if pricing is not None and pricing.any() else None,
        )


class Batch(NamedTuple):
    """Waveforms of scenes."""

    noisy: Tensor  # (batch, 2, time)
    clean: Tensor  # (batch, time)


def _batches(
    scenes: Scenes, schedule: TuningSchedule, device: torch.device, first: int
) -> Iterator[Batch]:
    """Yield the batches from step `first` on, each of which depends on its step alone."""
    samples = whole_hops(schedule.seconds)
    for step in count(first):
        generators = (scenes.generator(step, place) for place in range(schedule.batch))
        drawn = [scenes.maker.draw(rng, samples) for rng in generators]
        noisy = torch.stack([scene.noisy for scene in drawn])
        clean = torch.stack([scene.clean for scene in drawn])
        yield Batch(noisy.to(device), clean.to(device))


def _losses(model: TunedModel, loss: SpeechLoss, batch: Batch, step: int) -> Losses:
    """Return the loss of each method's waveform, which is what a listener would get.

    Steps take whole blocks and the live recursion in turns, since one model serves both.
    """
    statistics = RecursiveStatistics() if step % 2 else BlockStatistics()
    spectra = stft(batch.noisy, frame=frame_length(model.bins), keep_offset=False)
    *outputs, reliability = model(spectra, statistics)
    # The loss has its own frame length, whatever the model's is.
    clean, acoustic = (
        stft(each, keep_offset=False).mT for each in (batch.clean, batch.noisy[:, 0])
    )
    target = with_residual(clean, acoustic, loss.weights.residual)
    features = loss.recogniser(istft(target.mT)) if loss.recogniser else None

    def by_scene(output: Tensor) -> Tensor:
        speech = istft(output, batch.clean.shape[-1])
        distance = (
            loss.recogniser.distance(speech, features)
            if loss.recogniser and features is not None
            else 0.0
        )
        return loss.from_spectra(stft(speech).mT, target, distance=distance)

    fusion, wiener = map(by_scene, outputs)
    # `fusion` has no answer to a dead sensor, so it is scored where the sensor works.
    fusion = (fusion * reliability).sum() / (reliability.sum() + 0.01)
    return {"fusion_loss": fusion, "wiener_loss": wiener.mean()}


def joint_trainer(
    model: TunedModel, scenes: Scenes, schedule: TuningSchedule, loss: SpeechLoss
) -> Trainer[TunedModel]:
    """Return a trainer with Adam, at each of the `RATES` for its part. A rate of 0 freezes it."""
    fusion = model.fusion
    atoms = fusion.atoms
    parts: tuple[list[Tensor], ...] = (
        [getattr(atoms, name) for name in DICTIONARIES],
        [*atoms.constraints.parameters(), fusion.sparsity.raw, fusion.balance.raw],
        [model.log_cues],
        [] if atoms.pricing is None else [atoms.pricing],
    )
    groups = []
    for weights, name in zip(parts, RATES, strict=True):
        rate = getattr(schedule, name)
        groups.append({"params": [each.requires_grad_(rate > 0) for each in weights], "lr": rate})
    device = model.log_cues.device
    return Trainer(
        model,
        partial(_batches, scenes, schedule, device),
        partial(_losses, model, loss.to(device)),
        Optimisation([torch.optim.Adam(groups, betas=ADAM_BETAS)], schedule.steps, schedule.batch),
    )
