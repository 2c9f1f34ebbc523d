"""The paper's baseline of an MVDR beamformer over both channels: equation (14)."""

from torch import Tensor

from windfuse_torch.fusion.rtf import mvdr_weights
from windfuse_torch.methods.drivers import Filter, Stationary


class Mvdr(Stationary):
    """The time-invariant filter that leaves the least noise power and passes the speech whole."""

    summary = "baseline: a stationary MVDR beamformer"

    def weights(self, rtf: Tensor, noise: Tensor) -> Tensor:
        """Return w, (batch, F, 2), whose output is wᴴy."""
        return mvdr_weights(rtf, noise)

    def design(self, rtf: Tensor, noise: Tensor) -> Filter:
        weights = self.weights(rtf, noise).conj().mT[..., None]
        return lambda spectra: (weights * spectra).sum(1)
