"""The method `fusion`: sparse coding of both channels, in turns with updates of the RTF."""

from functools import cached_property

import torch
from torch import Tensor

from windfuse_torch.functional.framewise import Recipe, code
from windfuse_torch.functional.fusion import SPLIT, Estimate, FusionSettings, channel_weights, fuse
from windfuse_torch.functional.rtf import initial_rtf
from windfuse_torch.functional.statistics import BlockStatistics, RecursiveStatistics
from windfuse_torch.functional.wiener import between_knots
from windfuse_torch.methods.drivers import Classical, RecursiveFrames
from windfuse_torch.native.admm import compiled_solver
from windfuse_torch.native.split import is_one_frame, solver_for_one_frame
from windfuse_torch.storage import DICTIONARIES
from windfuse_torch.streaming.pipeline import FrameProcessor

LIVE_UPDATES = 2  # At most, where `split` stands in for a solver whose counts are not its own.
ONE_CHANNEL_SETTINGS = "frame", "lam", "solver", "steps", "rtf_updates", "precision"


class Fusion(Classical):
    """Codes both channels with one speech code, and outputs Dₓ Cₓ (`functional.fusion`)."""

    summary = "the paper's Algorithm 3"
    settings: tuple[str, ...] = (*ONE_CHANNEL_SETTINGS, "eta")
    parts: tuple[str, ...] = DICTIONARIES
    channels: tuple[int, ...] = (0, 1)  # Those that it codes: 0 is acoustic, 1 is contact.

    def live(self) -> FrameProcessor:
        return RecursiveFrames(self)

    def splits(self, statistics: BlockStatistics) -> bool:
        """Whether the solver is `split`. Live, H changes each frame, and no other can follow."""
        return self.context.settings.solver == SPLIT or isinstance(statistics, RecursiveStatistics)

    def recipe(self, spectra: Tensor) -> Recipe:
        """Return the model in the form that `framewise.code` takes, for these spectra."""
        return self._recipe_for_one_frame if is_one_frame(spectra) else self._recipe

    @cached_property
    def _recipe_for_one_frame(self) -> Recipe:
        return self._recipe._replace(solver=solver_for_one_frame(self._recipe.blocks))

    @cached_property
    def _recipe(self) -> Recipe:
        atoms = self.context.atoms
        settings = self.context.settings
        if settings.solver != SPLIT:
            given = settings.lam, settings.eta, SPLIT, settings.steps
            settings = FusionSettings(*given, min(settings.rtf_updates, LIVE_UPDATES))
        like = atoms["speech"].matrix.real
        weights = channel_weights(self.channels, settings.eta)
        # Its cues compare the two channels, so a method for one channel has none.
        reweighting = self.context.reweighting if len(self.channels) == 2 else None
        if reweighting is not None:
            reweighting = between_knots(reweighting.to(like), len(like))
        return Recipe(
            [atoms[name].projection for name in self.parts],
            self.channels,
            self.levels(like),
            like.new_full((), settings.lam),
            torch.stack([like.new_full((1,), weights[channel]) for channel in self.channels]),
            settings.steps_per_update,
            settings.rtf_updates,
            reweighting,
        )

    def estimate(self, spectra: Tensor, statistics: BlockStatistics) -> Estimate:
        if self.splits(statistics):
            recipe = self.recipe(spectra)
            estimate = code(spectra, statistics, recipe, recipe.weights)
            return estimate._replace(rtf=estimate.rtf[..., -1])
        rtf = initial_rtf(*spectra.unbind(1))[0]
        atoms = self.context.atoms
        settings = self.context.settings
        kind = compiled_solver(settings.solver, spectra, atoms.values())
        return fuse(spectra, atoms, rtf, settings, self.channels, kind)
