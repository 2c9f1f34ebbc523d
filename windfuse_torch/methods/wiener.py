from functools import cached_property
from types import SimpleNamespace

import torch
from torch import Tensor

from windfuse_torch.functional.fusion import Estimate, leftovers
from windfuse_torch.functional.wiener import Trust, assess, cue_weights, wiener_filter
from windfuse_torch.methods.acoustic import Acoustic
from windfuse_torch.methods.drivers import Filter
from windfuse_torch.methods.fusion import Fusion


class Wiener(Fusion):
    summary = "fusion, then a two-microphone Wiener filter; no network"
    without_contact = "wiener"
    earlier: list[Tensor] | None = None  # The last live frame, and both estimates of it.

    @cached_property
    def weights(self) -> SimpleNamespace:
        return cue_weights(self.context.atoms["speech"].matrix.real)

    def estimate(self, spectra: Tensor, rtf: Tensor, noise: Tensor) -> Estimate:
        fused = super().estimate(spectra, rtf, noise)
        alone = Acoustic(self.context).estimate(spectra, rtf, noise)
        trust, level = assess(spectra), self.context.levels["acoustic"]
        speech = wiener_filter(
            spectra, fused.speech, alone.speech, fused.rtf, trust, level, self.weights
        )
        return leftovers(spectra, speech, fused.rtf)

    def follow(self, recent: Tensor, rtf: Tensor, noise: Tensor) -> Filter:
        fused = super().follow(recent, rtf, noise)
        alone = Acoustic(self.context).follow(recent, rtf, noise)
        trust = Trust(*(part[..., -1:] for part in assess(recent)))
        level = self.context.levels["acoustic"]

        def enhance(spectra: Tensor) -> Tensor:
            frames, inputs = [], (spectra, fused(spectra), alone(spectra))
            # The filter smooths over neighbouring frames, so it sees each with only the one before.
            for index in range(spectra.shape[-1]):
                now = [part[..., index : index + 1] for part in inputs]
                both = [torch.cat(pair, -1) for pair in zip(self.earlier or now, now, strict=True)]
                speech = wiener_filter(both[0], both[1], both[2], rtf, trust, level, self.weights)
                frames.append(speech[..., 1:])
                self.earlier = now
            return torch.cat(frames, dim=-1)

        return enhance
