"""Every method but `learned`, on spectra: over whole blocks, or live."""

from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

from windfuse_torch.functional.coding import frame_scale
from windfuse_torch.functional.composite import Atoms
from windfuse_torch.functional.fusion import (
    Estimate,
    FusionSettings,
    components,
    composite_for,
    fuse,
    leftovers,
    stacked_rows,
)
from windfuse_torch.functional.rtf import channel_level, initial_rtf
from windfuse_torch.functional.solvers import Solver, solver_named
from windfuse_torch.functional.spectral import without_rumble
from windfuse_torch.functional.wiener import Trust, assess, wiener_filter
from windfuse_torch.methods import Method

BLOCK_FRAMES = 640  # About 10 s share one RTF.
OVERLAP_FRAMES = 32
LONGEST_BLOCK = BLOCK_FRAMES + 256  # So that the last block is never too short to estimate from.
HISTORY_FRAMES = 104
REFRESH_FRAMES = 16
_ACOUSTIC = (0,)


def _beamform(weights: Tensor, spectra: Tensor) -> Tensor:
    return (weights.conj().mT[..., None] * spectra).sum(1)


@dataclass(frozen=True)
class Classical:
    """A method with all that it needs. Spectra are complex (batch, 2, F, T)."""

    method: Method
    atoms: Mapping[str, Atoms]
    settings: FusionSettings
    levels: Mapping[str, float]

    def gains(self, spectra: Tensor) -> Tensor:
        """Return what brings each channel to its coding level, (batch, 2, 1, 1)."""
        acoustic, contact = channel_level(without_rumble(spectra)).unbind(1)
        return torch.stack(
            [self.levels["acoustic"] / acoustic, self.levels["contact"] / contact], 1
        )

    def estimate(self, spectra: Tensor) -> Estimate:
        """Enhance one block, with one level and one RTF."""
        gains = self.gains(spectra)
        spectra = without_rumble(spectra * gains)
        rtf, noise = initial_rtf(*spectra.unbind(1))
        if self.method.weights:
            result = leftovers(spectra, _beamform(self.method.weights(rtf, noise), spectra), rtf)
        else:
            result = fuse(spectra, self.atoms, rtf, self.settings, self.method.coded)
        if self.method.wiener:
            alone = fuse(spectra, self.atoms, rtf, self.settings, _ACOUSTIC)
            trust, level = assess(spectra), self.levels["acoustic"]
            speech = wiener_filter(spectra, result.speech, alone.speech, result.rtf, trust, level)
            result = leftovers(spectra, speech, result.rtf)
        acoustic, contact = gains.unbind(1)
        return Estimate(
            result.speech / acoustic,
            result.wind / acoustic,
            result.contact_noise / contact,
            result.rtf * (acoustic / contact)[..., 0],
        )


class BlockFrames:
    """Enhances a recording in cross-faded blocks, so that memory is flat and the RTF can change."""

    def __init__(self, engine: Classical) -> None:
        self.engine = engine
        self.pending: Tensor | None = None
        self.fading: Tensor | None = None

    def process(self, spectra: Tensor, last: bool) -> Tensor:
        pending = spectra if self.pending is None else torch.cat([self.pending, spectra], dim=-1)
        done = [spectra[:, 0, :, :0]]
        while pending.shape[-1] > LONGEST_BLOCK:
            speech = self._enhance(pending[..., : BLOCK_FRAMES + OVERLAP_FRAMES])
            done.append(speech[..., :BLOCK_FRAMES])
            pending, self.fading = pending[..., BLOCK_FRAMES:], speech[..., BLOCK_FRAMES:]
        if last:
            done.append(self._enhance(pending))
        self.pending = pending
        return torch.cat(done, dim=-1)

    def _enhance(self, spectra: Tensor) -> Tensor:
        speech = self.engine.estimate(spectra).speech
        if self.fading is None:
            return speech
        rise = torch.linspace(0, 1, OVERLAP_FRAMES, device=speech.device)
        seam = self.fading + rise * (speech[..., :OVERLAP_FRAMES] - self.fading)
        return torch.cat([seam, speech[..., OVERLAP_FRAMES:]], dim=-1)


class LiveFrames:
    """Enhances each frame as it comes, with the level and RTF of the last 1.7 s.

    These are renewed at fixed frame numbers, so that the result does not depend on how the
    input is cut, and nothing older can linger.
    """

    history: Tensor
    gains: Tensor
    rtf: Tensor
    noise: Tensor
    trust: Trust

    def __init__(self, engine: Classical) -> None:
        self.engine, self.position = engine, 0
        self.solvers: dict[tuple[int, ...], Solver] = {}
        self.earlier: list[Tensor] = []

    def process(self, spectra: Tensor, last: bool) -> Tensor:
        done = [spectra[:, 0, :, :0]]
        if not self.position:
            self.history = spectra[..., :0]
        while spectra.shape[-1]:
            # Renew more often at first, when each new frame tells much.
            period = min(REFRESH_FRAMES, 1 << max(0, self.position.bit_length() - 1))
            if self.position % period == 0:
                self._renew(torch.cat([self.history, spectra[..., :1]], dim=-1))
            count = period - self.position % period
            group, spectra = spectra[..., :count], spectra[..., count:]
            done.append(self._enhance(without_rumble(group * self.gains)) / self.gains[:, 0])
            self.history = torch.cat([self.history, group], dim=-1)[..., -HISTORY_FRAMES:]
            self.position += group.shape[-1]
        return torch.cat(done, dim=-1)

    def _renew(self, recent: Tensor) -> None:
        engine, method, settings = self.engine, self.engine.method, self.engine.settings
        # After digital silence there is no level yet; the cap keeps what follows finite.
        self.gains = engine.gains(recent).clamp_max(1e7)
        recent = without_rumble(recent * self.gains)
        self.rtf, self.noise = initial_rtf(*recent.unbind(1))
        if method.wiener:
            self.trust = Trust(*(part[..., -1:] for part in assess(recent)))
        for channels in filter(None, (method.coded, _ACOUSTIC if method.wiener else ())):
            dictionary = composite_for(engine.atoms, channels, settings.eta, self.rtf)
            scale = frame_scale(stacked_rows(recent, channels) * dictionary.weights.sqrt())
            solver = solver_named(settings.solver)
            self.solvers[channels] = solver(dictionary, settings.lam, scale.clamp_min(1))

    def _code(self, spectra: Tensor, channels: tuple[int, ...]) -> Estimate:
        solver, settings = self.solvers[channels], self.engine.settings
        # With no RTF updates to converge, two rounds' worth of steps are enough.
        state = solver.solve(stacked_rows(spectra, channels), None, 2 * settings.steps_per_update)
        return components(solver.dictionary, solver.codes(state), channels, self.rtf)

    def _enhance(self, spectra: Tensor) -> Tensor:
        method = self.engine.method
        if method.weights:
            return _beamform(method.weights(self.rtf, self.noise), spectra)
        fused = self._code(spectra, method.coded)
        if not method.wiener:
            return fused.speech
        alone = self._code(spectra, _ACOUSTIC)
        # The filter smooths over neighbouring frames, so it sees each with only the one before.
        frames, level = [], self.engine.levels["acoustic"]
        for index in range(spectra.shape[-1]):
            now = [part[..., index : index + 1] for part in (spectra, fused.speech, alone.speech)]
            both = [torch.cat(pair, -1) for pair in zip(self.earlier or now, now, strict=True)]
            frames.append(
                wiener_filter(both[0], both[1], both[2], self.rtf, self.trust, level)[..., 1:]
            )
            self.earlier = now
        return torch.cat(frames, dim=-1)
