from functools import cached_property
from types import SimpleNamespace

from torch import Tensor

from windfuse_torch.functional.framewise import code_and_filter
from windfuse_torch.functional.fusion import Estimate, leftovers
from windfuse_torch.functional.statistics import BlockStatistics
from windfuse_torch.functional.wiener import (
    DEFAULT_CUES,
    assess,
    cue_table,
    cue_weights,
    wiener_filter,
)
from windfuse_torch.methods.acoustic import Acoustic
from windfuse_torch.methods.fusion import Fusion


class Wiener(Fusion):
    summary = "fusion, then a two-microphone Wiener filter; no network"
    without_contact = "wiener"

    @cached_property
    def weights(self) -> SimpleNamespace:
        table = cue_table(self.context.cues or DEFAULT_CUES)
        return cue_weights(table.to(self.context.atoms["speech"].matrix.real))

    def estimate(self, spectra: Tensor, statistics: BlockStatistics) -> Estimate:
        trust = assess(spectra, statistics)
        if self.splits(statistics):
            recipe = self.recipe(spectra)
            coded, speech = code_and_filter(spectra, statistics, recipe, trust, self.weights)
            return leftovers(spectra, speech, coded.rtf[..., -1])
        fused = super().estimate(spectra, statistics)
        alone = Acoustic(self.context).estimate(spectra, statistics).speech
        speech = alone + trust.contact * (fused.speech - alone)
        rtf, level = fused.rtf[..., None], self.levels(spectra.real)[0]
        speech = wiener_filter(spectra, speech, rtf, trust, statistics, level, self.weights)
        return leftovers(spectra, speech, fused.rtf)
