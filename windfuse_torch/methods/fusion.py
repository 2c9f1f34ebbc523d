from functools import cached_property

import torch
from torch import Tensor

from windfuse_torch.functional.framewise import Recipe, code
from windfuse_torch.functional.fusion import SPLIT, Estimate, FusionSettings, channel_weights, fuse
from windfuse_torch.functional.rtf import initial_rtf
from windfuse_torch.functional.statistics import BlockStatistics, RecursiveStatistics
from windfuse_torch.functional.wiener import between_knots
from windfuse_torch.methods.drivers import Classical, RecursiveFrames
from windfuse_torch.native.admm import COMPILED, is_worthwhile
from windfuse_torch.native.split import is_one_frame, solver_for_one_frame
from windfuse_torch.storage import DICTIONARIES
from windfuse_torch.streaming.pipeline import FrameProcessor

_LIVE_UPDATES = 2


class Fusion(Classical):
    summary = "the paper's Algorithm 3"
    parts: tuple[str, ...] = DICTIONARIES
    channels: tuple[int, ...] = (0, 1)

    def live(self) -> FrameProcessor:
        return RecursiveFrames(self)

    def splits(self, statistics: BlockStatistics) -> bool:
        """Live, H changes with every frame, which only `split` can follow."""
        return self.context.settings.solver == SPLIT or isinstance(statistics, RecursiveStatistics)

    def recipe(self, spectra: Tensor) -> Recipe:
        return self._recipe_for_one_frame if is_one_frame(spectra) else self._recipe

    @cached_property
    def _recipe_for_one_frame(self) -> Recipe:
        return self._recipe._replace(solver=solver_for_one_frame(self._recipe.blocks))

    @cached_property
    def _recipe(self) -> Recipe:
        atoms, settings = self.context.atoms, self.context.settings
        if settings.solver != SPLIT:
            given = settings.lam, settings.eta, SPLIT, settings.steps
            settings = FusionSettings(*given, min(settings.rtf_updates, _LIVE_UPDATES))
        like = atoms["speech"].matrix.real
        weights = channel_weights(self.channels, settings.eta)
        # Its cues compare the two channels, so a method for one channel has none.
        pricing = self.context.pricing if len(self.channels) == 2 else None
        return Recipe(
            [atoms[name].projection for name in self.parts],
            self.channels,
            self.levels(like),
            like.new_full((), settings.lam),
            torch.stack([like.new_full((1,), weights[channel]) for channel in self.channels]),
            settings.steps_per_update,
            settings.rtf_updates,
            between_knots(pricing.to(like)) if pricing is not None else None,
        )

    def estimate(self, spectra: Tensor, statistics: BlockStatistics) -> Estimate:
        if self.splits(statistics):
            recipe = self.recipe(spectra)
            estimate = code(spectra, statistics, recipe, recipe.weights)
            return estimate._replace(rtf=estimate.rtf[..., -1])
        rtf = initial_rtf(*spectra.unbind(1))[0]
        atoms, settings = self.context.atoms, self.context.settings
        compiled = settings.solver in COMPILED and is_worthwhile(spectra, atoms.values())
        kind = COMPILED[settings.solver] if compiled else None
        return fuse(spectra, atoms, rtf, settings, self.channels, kind)
