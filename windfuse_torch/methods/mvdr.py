from torch import Tensor

from windfuse_torch.functional.fusion import Estimate, leftovers
from windfuse_torch.functional.rtf import mvdr_weights
from windfuse_torch.methods.drivers import Classical, Filter


class Mvdr(Classical):
    summary = "baseline: a stationary MVDR beamformer"

    def weights(self, rtf: Tensor, noise: Tensor) -> Tensor:
        return mvdr_weights(rtf, noise)

    def estimate(self, spectra: Tensor, rtf: Tensor, noise: Tensor) -> Estimate:
        return leftovers(spectra, self.follow(spectra, rtf, noise)(spectra), rtf)

    def follow(self, recent: Tensor, rtf: Tensor, noise: Tensor) -> Filter:
        weights = self.weights(rtf, noise).conj().mT[..., None]
        return lambda spectra: (weights * spectra).sum(1)
