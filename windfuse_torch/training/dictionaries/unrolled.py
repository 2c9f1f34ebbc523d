"""Dictionaries trained through the solver, on the speech that `fusion` and `wiener` give."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn

from windfuse_torch.functional.framewise import Recipe, code_and_filter
from windfuse_torch.functional.fusion import SPLIT, FusionSettings
from windfuse_torch.functional.products import has_native_bfloat16
from windfuse_torch.functional.solvers.projection import Projection
from windfuse_torch.functional.solvers.reweighting import REWEIGHTING_SHAPE
from windfuse_torch.functional.spectral import (
    HOP,
    SAMPLE_RATE,
    frame_length,
    istft,
    stft,
    without_rumble,
)
from windfuse_torch.functional.statistics import BlockStatistics, RecursiveStatistics
from windfuse_torch.functional.wiener import (
    DEFAULT_CUES,
    between_knots,
    cue_table,
    cue_weights,
    sensor_reliability,
)
from windfuse_torch.simulation.scenes import SceneMaker
from windfuse_torch.storage import DICTIONARIES, LEVELS, Parts
from windfuse_torch.training.loss import LossWeights, SpeechLoss, with_residual
from windfuse_torch.training.optimisers import (
    learning_rate,
    optimiser_tensors,
    restore_optimisers,
    under,
)
from windfuse_torch.training.recogniser import Recogniser

_WIDEST_SCALE = 2.0  # An atom's norm stays within e to this power of 1.
_SPREAD_HERTZ = 156.25
RATES = "learning_rate", "constants_rate", "wiener_rate", "pricing_rate"


@dataclass(frozen=True)
class TuningSchedule:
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
        nearby = BlockStatistics().smooth_frequency((pairs / norms).square().sum(-1), _SPREAD_HERTZ)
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
        return Projection(torch.view_as_complex(self()), dtype, self.band)


def _norms(pairs: Tensor) -> Tensor:
    norms: Tensor = pairs.norm(dim=(0, 2), keepdim=True)
    return norms.clamp_min(1e-12)


class TunedModel(nn.Module):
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

    def recipe(self) -> Recipe:
        native = has_native_bfloat16(self.log_lam.device)
        dtype, eta = torch.bfloat16 if native else torch.float32, self.eta_odds.sigmoid()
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
        recipe, cues = self.recipe(), cue_weights(self.log_cues.exp(), self.bins)
        spectra = statistics.admit(spectra, recipe.levels)
        reliability, gain = sensor_reliability(spectra, statistics), statistics.gains[:, 0]
        coded, filtered = code_and_filter(spectra, statistics, recipe, reliability, cues)
        return coded.speech / gain, filtered / gain, reliability.contact.mean((1, 2))

    @torch.no_grad()
    def parts(self) -> Parts:
        lam, eta = self.log_lam.exp().item(), self.eta_odds.sigmoid().item()
        counts = self.settings.steps_per_update, self.settings.rtf_updates
        return Parts(
            {name: block() for name, block in self.blocks.items()},
            levels=self.levels,
            settings=FusionSettings(lam, eta, SPLIT, *counts),
            cues=dict(zip(DEFAULT_CUES, self.log_cues.exp().tolist(), strict=True)),
            pricing=self.pricing.clone() if self.pricing.any() else None,
        )


class Tuner:
    """Takes whole blocks and the live recursion in turns, since one model serves both."""

    def __init__(
        self, model: TunedModel, schedule: TuningSchedule, loss: LossWeights, seed: int
    ) -> None:
        self.model, self.schedule, self.seed, self.step = model, schedule, seed, 0
        self.device = model.log_lam.device
        self.loss = SpeechLoss(loss).to(self.device)
        self.recogniser = Recogniser(torch.float32).to(self.device) if loss.recogniser else None
        blocks = model.blocks.values()
        groups = (
            [block.direction for block in blocks],
            [*(block.scale for block in blocks), model.log_lam, model.eta_odds],
            [model.log_cues],
            [model.pricing],
        )
        self.rates = [getattr(schedule, rate) for rate in RATES]
        for group, rate in zip(groups, self.rates, strict=True):
            for weight in group:
                weight.requires_grad_(rate > 0)
        self.optimiser = torch.optim.Adam([{"params": each} for each in groups], betas=(0.9, 0.98))

    def run(self, scenes: SceneMaker) -> Iterator[dict[str, float]]:
        """Take the remaining steps, and yield each method's loss."""
        samples = round(self.schedule.seconds * SAMPLE_RATE / HOP) * HOP
        while self.step < self.schedule.steps:
            seeds = ([self.seed, self.step, place] for place in range(self.schedule.batch))
            drawn = [scenes.draw(np.random.default_rng(seed), samples) for seed in seeds]
            noisy = torch.stack([scene.noisy for scene in drawn]).to(self.device)
            clean = torch.stack([scene.clean for scene in drawn]).to(self.device)
            yield self._update(noisy, clean)

    def _update(self, noisy: Tensor, clean: Tensor) -> dict[str, float]:
        spectra = stft(noisy, frame=frame_length(self.model.bins), keep_offset=False)
        *results, reliability = self.model(
            spectra, RecursiveStatistics() if self.step % 2 else BlockStatistics()
        )
        target = with_residual(
            stft(clean, keep_offset=False).mT,
            stft(noisy[:, 0], keep_offset=False).mT,
            self.loss.weights.residual,
        )
        losses = self._losses([istft(each, clean.shape[-1]) for each in results], target)
        # `fusion` has no answer to a dead sensor, so it is scored where the sensor works.
        fusion, wiener = (
            (losses[0] * reliability).sum() / (reliability.sum() + 0.01),
            losses[1].mean(),
        )
        self.optimiser.zero_grad()
        (fusion + wiener).backward()
        for group, rate in zip(self.optimiser.param_groups, self.rates, strict=True):
            group["lr"] = learning_rate(rate, self.step, self.schedule.steps)
        if nn.utils.clip_grad_norm_(self.model.parameters(), 1.0).isfinite():
            self.optimiser.step()
        self.step += 1
        return {"fusion_loss": fusion.item(), "wiener_loss": wiener.item()}

    def _losses(self, waveforms: list[Tensor], target: Tensor) -> list[Tensor]:
        """From the waveform, so that the loss sees what a listener would get."""
        distances: list[Tensor | float] = [0.0 for _ in waveforms]
        if self.recogniser:
            wanted = self.recogniser(istft(target.mT))
            distances = [self.recogniser.distance(each, wanted) for each in waveforms]
        pairs = zip(waveforms, distances, strict=True)
        return [self.loss.by_scene(stft(each).mT, target, None, error) for each, error in pairs]

    def tensors(self) -> dict[str, Tensor]:
        """Return everything that a resumed run needs, as one flat table."""
        table = {"step": torch.tensor(self.step)} | self.model.state_dict(prefix="model.")
        return table | optimiser_tensors([self.optimiser])

    def restore(self, table: Mapping[str, Tensor]) -> None:
        self.step = int(table["step"])
        # Release 0.2.0's checkpoints have no pricing.
        self.model.load_state_dict({"pricing": self.model.pricing} | under("model.", table))
        restore_optimisers([self.optimiser], table)
