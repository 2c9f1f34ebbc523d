"""Dictionaries trained through the solver, on the speech that `fusion` and `wiener` give."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import count
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from windfuse_torch.data import Scenes
from windfuse_torch.functional.framewise import Recipe, code_and_filter
from windfuse_torch.functional.fusion import SPLIT, FusionSettings
from windfuse_torch.functional.products import has_native_bfloat16
from windfuse_torch.functional.solvers.projection import Projection
from windfuse_torch.functional.solvers.reweighting import REWEIGHTING_SHAPE
from windfuse_torch.functional.spectral import frame_length, istft, stft, without_rumble
from windfuse_torch.functional.statistics import BlockStatistics, RecursiveStatistics
from windfuse_torch.functional.wiener import (
    DEFAULT_CUES,
    between_knots,
    cue_table,
    cue_weights,
    sensor_reliability,
)
from windfuse_torch.nn.loss import SpeechLoss, with_residual
from windfuse_torch.storage import DICTIONARIES, LEVELS, Parts
from windfuse_torch.training.corpus import whole_hops
from windfuse_torch.training.loop import Losses, Trainer
from windfuse_torch.training.optimisation import ADAM_BETAS, Optimisation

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
    pricing_rate: float = 0.0


class TunedAtoms(nn.Module):
    """A dictionary, as a direction for each atom and a norm, which acts as the atom's own λ.

    An entry moves in proportion to the atom's first size around its bin. Otherwise the noise of
    the gradients would fill every bin, and each code would spray that over the speech.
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
        self.direction = nn.Parameter(pairs / norms / self.envelope.clamp_min(1e-6))
        self.scale = nn.Parameter((norms.log() / _WIDEST_SCALE).clamp(-0.999, 0.999).atanh())
        self.band = int(pairs.flatten(1).any(1).nonzero().max()) + 1

    def forward(self) -> Tensor:
        """Return the (F, atoms, 2) pairs."""
        pairs = self.direction * self.envelope
        return pairs * ((_WIDEST_SCALE * self.scale.tanh()).exp() / _norms(pairs))

    def projection(self, dtype: torch.dtype) -> Projection:
        """Return the atoms as the solver `split` takes them, for products in that type."""
        return Projection(torch.view_as_complex(self()), dtype, self.band)


def _norms(pairs: Tensor) -> Tensor:
    """Map (F, atoms, 2) to each atom's norm, (1, atoms, 1)."""
    norms: Tensor = pairs.norm(dim=(0, 2), keepdim=True)
    return norms.clamp_min(1e-12)


class TunedModel(nn.Module):
    """The three dictionaries, λ, η and the constants of `wiener`, as unconstrained parameters."""

    def __init__(self, start: Parts, settings: FusionSettings) -> None:
        super().__init__()
        self.settings = settings
        self.bins = len(start.dictionaries["speech"])
        self.blocks = {name: TunedAtoms(start.dictionaries[name]) for name in DICTIONARIES}
        self.atoms = nn.ModuleDict(self.blocks)
        self.levels = start.levels  # To train them too would only repeat λ and η.
        self.log_lam = nn.Parameter(torch.tensor(settings.lam + 1e-6).log())
        self.eta_odds = nn.Parameter(torch.tensor(float(settings.eta)).logit(1e-3))
        self.log_cues = nn.Parameter(cue_table(start.cues or DEFAULT_CUES).float().log())
        self.pricing = nn.Parameter(
            torch.zeros(REWEIGHTING_SHAPE) if start.pricing is None else start.pricing.clone()
        )
        self.register_load_state_dict_pre_hook(_fill_in_reweighting)

    def recipe(self) -> Recipe:
        """Return the model as the tensors that the solver takes."""
        dtype = torch.bfloat16 if has_native_bfloat16(self.log_lam.device) else torch.float32
        eta = self.eta_odds.sigmoid()
        reweighted = self.pricing.requires_grad or self.pricing.any()
        return Recipe(
            [block.projection(dtype) for block in self.blocks.values()],
            (0, 1),
            eta.new_tensor([self.levels[name] for name in LEVELS]),
            self.log_lam.exp(),
            torch.stack([eta, 1 - eta])[:, None],
            self.settings.steps_per_update,
            self.settings.rtf_updates,
            between_knots(self.pricing, self.bins) if reweighted else None,
        )

    def forward(
        self, spectra: Tensor, statistics: BlockStatistics
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Enhance complex (batch, 2, F, T) spectra.

        Returns:
            the (batch, F, T) speech of `fusion` and of `wiener`, and each sensor's reliability
        """
        recipe = self.recipe()
        cues = cue_weights(self.log_cues.exp(), self.bins)
        spectra = statistics.admit(spectra, recipe.levels)
        reliability = sensor_reliability(spectra, statistics)
        gain = statistics.gains[:, 0]
        coded, filtered = code_and_filter(spectra, statistics, recipe, reliability, cues)
        return coded.speech / gain, filtered / gain, reliability.contact.mean((1, 2))

    @torch.no_grad()
    def parts(self) -> Parts:
        """Return what a model file holds."""
        lam = self.log_lam.exp().item()
        eta = self.eta_odds.sigmoid().item()
        counts = self.settings.steps_per_update, self.settings.rtf_updates
        return Parts(
            {name: block() for name, block in self.blocks.items()},
            levels=self.levels,
            settings=FusionSettings(lam, eta, SPLIT, *counts),
            cues=dict(zip(DEFAULT_CUES, self.log_cues.exp().tolist(), strict=True)),
            pricing=self.pricing.clone() if self.pricing.any() else None,
        )


def _fill_in_reweighting(
    model: TunedModel, weights: dict[str, Tensor], prefix: str, *_: Any
) -> None:
    """Release 0.2.0's checkpoints have one λ for all atoms."""
    weights.setdefault(f"{prefix}pricing", model.pricing)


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
    blocks = model.blocks.values()
    parts = (
        [block.direction for block in blocks],
        [*(block.scale for block in blocks), model.log_lam, model.eta_odds],
        [model.log_cues],
        [model.pricing],
    )
    groups = []
    for weights, name in zip(parts, RATES, strict=True):
        rate = getattr(schedule, name)
        groups.append({"params": [each.requires_grad_(rate > 0) for each in weights], "lr": rate})
    device = model.log_lam.device
    return Trainer(
        model,
        partial(_batches, scenes, schedule, device),
        partial(_losses, model, loss.to(device)),
        Optimisation([torch.optim.Adam(groups, betas=ADAM_BETAS)], schedule.steps, schedule.batch),
    )
