"""The method `wiener`: the speech of `fusion` steers a two-microphone Wiener filter."""

from functools import cached_property
from types import SimpleNamespace

from torch import Tensor

from windfuse_torch.dsp.spectral import BINS
from windfuse_torch.dsp.statistics import BlockStatistics
from windfuse_torch.fusion.alternation import SPLIT, Estimate, leftovers
from windfuse_torch.fusion.framewise import code_and_filter
from windfuse_torch.fusion.wiener import (
    DEFAULT_CUES,
    cue_table,
    cue_weights,
    sensor_reliability,
    wiener_filter,
)
from windfuse_torch.methods.acoustic import Acoustic
from windfuse_torch.methods.fusion import Fusion


class Wiener(Fusion):
    """Filters both channels by variances from the sparse code (`fusion.wiener`)."""

    summary = "fusion, then a two-microphone Wiener filter; no network"
    without_contact = "wiener"

    @cached_property
    def weights(self) -> SimpleNamespace:
        """Return the weight of each cue in each bin."""
        table = cue_table(self.context.cues or DEFAULT_CUES)
        return cue_weights(table.to(self.layer.levels), self.layer.atoms.bins or BINS)

    def estimate(self, spectra: Tensor, statistics: BlockStatistics) -> Estimate:
        reliability = sensor_reliability(spectra, statistics)
        if self.layer.solver == SPLIT:
            recipe = self.recipe(spectra)
            coded, speech = code_and_filter(spectra, statistics, recipe, reliability, self.weights)
            return leftovers(spectra, speech, coded.rtf[..., -1])
        fused = super().estimate(spectra, statistics)
        alone = Acoustic(self.context).estimate(spectra, statistics).speech
        speech = alone + reliability.contact * (fused.speech - alone)
        rtf = fused.rtf[..., None]
        level = self.levels(spectra.real)[0]
        speech = wiener_filter(spectra, speech, rtf, reliability, statistics, level, self.weights)
        return leftovers(spectra, speech, fused.rtf)
