"""The method `fusion`: sparse coding of both channels, in turns with updates of the RTF."""

from dataclasses import replace

from torch import Tensor

from windfuse_torch.dsp.statistics import BlockStatistics, RecursiveStatistics
from windfuse_torch.fusion.alternation import SPLIT, Estimate, FusionSettings, components
from windfuse_torch.fusion.framewise import Recipe, code
from windfuse_torch.methods.drivers import Classical, RecursiveFrames
from windfuse_torch.native.split import is_one_frame, solver_for_one_frame
from windfuse_torch.nn.fusion import DictionaryFusion
from windfuse_torch.storage import DICTIONARIES
from windfuse_torch.streaming.pipeline import FrameProcessor

LIVE_UPDATES = 2  # At most, where `split` stands in for a solver whose counts are not its own.
ONE_CHANNEL_SETTINGS = "frame", "lam", "solver", "steps", "rtf_updates", "precision"


def live_settings(settings: FusionSettings) -> FusionSettings:
    """Return those of a live stream. There H changes each frame, which only `split` can follow."""
    settings = replace(settings, precision=settings.product_precision(live=True))
    if settings.solver == SPLIT:
        return settings
    return replace(settings, solver=SPLIT, rtf_updates=min(settings.rtf_updates, LIVE_UPDATES))


class Fusion(Classical):
    """Codes both channels with one speech code, and outputs Dₓ Cₓ (`nn.DictionaryFusion`)."""

    summary = "the paper's Algorithm 3"
    settings: tuple[str, ...] = (*ONE_CHANNEL_SETTINGS, "eta")
    parts: tuple[str, ...] = DICTIONARIES
    channels: tuple[int, ...] = (0, 1)  # Those that it codes: 0 is acoustic, 1 is contact.
    _recipe: Recipe | None = None
    _recipe_for_one_frame: Recipe | None = None

    def live(self) -> FrameProcessor:
        return RecursiveFrames(self)

    @property
    def layer(self) -> DictionaryFusion:
        assert self.context.fusion is not None
        return self.context.fusion

    def recipe(self, spectra: Tensor) -> Recipe:
        """Return the model in the form that `framewise.code` takes, for these spectra."""
        usual = self._recipe = self._recipe or self.layer.recipe(spectra, self.channels)
        if not is_one_frame(spectra):
            return usual
        if self._recipe_for_one_frame is None:
            self._recipe_for_one_frame = usual._replace(solver=solver_for_one_frame(usual.blocks))
        return self._recipe_for_one_frame

    def estimate(self, spectra: Tensor, statistics: BlockStatistics) -> Estimate:
        if isinstance(statistics, RecursiveStatistics):
            recipe = self.recipe(spectra)
            estimate = code(spectra, statistics, recipe, recipe.weights)
            return estimate._replace(rtf=estimate.rtf[..., -1])
        found = self.layer.decompose(spectra, statistics, self.channels)
        return components(found.spectra, self.channels, found.rtf[:, 0])
