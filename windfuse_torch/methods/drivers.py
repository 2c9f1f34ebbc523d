"""Runs a method that needs a level and a first RTF: over whole blocks, or live."""

from abc import abstractmethod
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from windfuse_torch.dsp.levels import channel_level
from windfuse_torch.dsp.spectral import FRAME, frame_length, without_rumble
from windfuse_torch.dsp.statistics import (
    FAINTEST_LEVEL,
    BlockStatistics,
    RecursiveStatistics,
)
from windfuse_torch.fusion.alternation import Estimate, leftovers
from windfuse_torch.fusion.rtf import initial_rtf
from windfuse_torch.methods.protocol import Method
from windfuse_torch.storage import LEVELS
from windfuse_torch.streaming.pipeline import FrameProcessor

# Durations in hops of 16 ms, which `same_duration` converts for other frame lengths.
BLOCK_FRAMES = 640  # About 10 s share one RTF.
OVERLAP_FRAMES = 32
LONGEST_BLOCK = BLOCK_FRAMES + 256  # So that the last block is never too short to estimate from.
HISTORY_FRAMES = 104
REFRESH_FRAMES = 16

_CHUNK_SECONDS = 15
_GPU_CHUNKS = 12
GROUP_FRAMES = 128  # A long live chunk goes in groups of these, so that the work fits the cache.

Filter = Callable[[Tensor], Tensor]  # From (batch, 2, F, T) spectra to (batch, F, T) speech.


def chunk_seconds(device: torch.device, batch: int) -> int:
    """Return how much of a long recording to process at once. A GPU batches its blocks."""
    return _CHUNK_SECONDS * (1 if device.type == "cpu" else max(1, _GPU_CHUNKS // batch))


def same_duration(count: int, frame: int) -> int:
    """Return how many frames of length `frame` last as long as `count` of the default length."""
    return round(count * FRAME / frame)


class Classical(Method):
    """A method with no network. It gets its spectra at the coding levels."""

    settings: tuple[str, ...] = ("frame",)

    @abstractmethod
    def estimate(self, spectra: Tensor, statistics: BlockStatistics) -> Estimate:
        """Enhance the (batch, 2, F, T) frames that `statistics` has just admitted."""

    def offline(self) -> FrameProcessor:
        return BlockFrames(self)

    def levels(self, like: Tensor) -> Tensor:
        """Return each channel's coding level, (2,), with the device and type of the real `like`."""
        return torch.stack([like.new_full((), self.context.levels[name]) for name in LEVELS])

    def separate(self, spectra: Tensor) -> Estimate:
        statistics = BlockStatistics()
        spectra = statistics.admit(spectra, self.levels(spectra.real))
        speech, wind, noise, rtf = self.estimate(spectra, statistics)
        acoustic_gain, contact_gain = statistics.gains.unbind(1)
        rtf = rtf * (acoustic_gain / contact_gain)[..., 0]
        return Estimate(speech / acoustic_gain, wind / acoustic_gain, noise / contact_gain, rtf)


class Stationary(Classical):
    """A method that is a time-invariant filter, made from a first RTF and the noise covariance."""

    @abstractmethod
    def design(self, rtf: Tensor, noise: Tensor) -> Filter:
        """Return the filter for H, (batch, F), and Φₙ, (batch, F, 2, 2)."""

    def estimate(self, spectra: Tensor, statistics: BlockStatistics) -> Estimate:
        rtf, noise = initial_rtf(*spectra.unbind(1))
        return leftovers(spectra, self.design(rtf, noise)(spectra), rtf)

    def live(self) -> FrameProcessor:
        return SlidingWindowFrames(self)


class BlockFrames:
    """Enhances a recording in cross-faded blocks, so that memory is flat and the RTF can change."""

    def __init__(self, method: Classical) -> None:
        self.method = method
        self.pending: Tensor | None = None
        self.fading: Tensor | None = None  # The last block's speech, where it overlaps the next.

    def process(self, spectra: Tensor, last: bool) -> Tensor:
        frame = frame_length(spectra.shape[-2])
        block = same_duration(BLOCK_FRAMES, frame)
        overlap = same_duration(OVERLAP_FRAMES, frame)
        pending = spectra if self.pending is None else torch.cat([self.pending, spectra], dim=-1)
        done = [spectra[:, 0, :, :0]]
        count = max(0, -(-(pending.shape[-1] - same_duration(LONGEST_BLOCK, frame)) // block))
        pieces = [pending[..., index * block :][..., : block + overlap] for index in range(count)]
        for speech in map(self._faded_in, self._enhance(pieces)):
            done.append(speech[..., :block])
            self.fading = speech[..., block:]
        self.pending = pending[..., count * block :]
        if last:
            done.extend(map(self._faded_in, self._enhance([self.pending])))
        return torch.cat(done, dim=-1)

    def _enhance(self, pieces: list[Tensor]) -> Sequence[Tensor]:
        """Return the speech in pieces of one length. A CPU gains nothing from a batch of them."""
        if len(pieces) < 2 or pieces[0].is_cpu:
            return [self.method.separate(piece).speech for piece in pieces]
        return self.method.separate(torch.cat(pieces)).speech.chunk(len(pieces))

    def _faded_in(self, speech: Tensor) -> Tensor:
        if self.fading is None:
            return speech
        overlap = self.fading.shape[-1]
        rise = torch.linspace(0, 1, overlap, dtype=speech.real.dtype, device=speech.device)
        seam = self.fading + rise * (speech[..., :overlap] - self.fading)
        return torch.cat([seam, speech[..., overlap:]], dim=-1)


class RecursiveFrames:
    """Enhances each frame as it comes, with statistics that move on with every frame."""

    def __init__(self, method: Classical) -> None:
        self.method = method
        self.statistics = RecursiveStatistics()
        self.levels: Tensor | None = None

    def process(self, spectra: Tensor, last: bool) -> Tensor:
        if self.levels is None:
            self.levels = self.method.levels(spectra.real)
        done = []
        for group in spectra.split(GROUP_FRAMES, dim=-1):
            levelled = self.statistics.admit(group, self.levels)
            estimate = self.method.estimate(levelled, self.statistics)
            done.append(estimate.speech / self.statistics.gains[:, 0])
        return torch.cat(done, dim=-1)


class SlidingWindowFrames:
    """Filters each frame as it comes, with the level and RTF of the last 1.7 s.

    These are renewed at fixed frame numbers, so that the result does not depend on how the
    input is cut, and nothing older can linger.
    """

    def __init__(self, method: Stationary) -> None:
        self.method = method
        self.position = 0

    def process(self, spectra: Tensor, last: bool) -> Tensor:
        frame = frame_length(spectra.shape[-2])
        longest_period = same_duration(REFRESH_FRAMES, frame)
        remembered = same_duration(HISTORY_FRAMES, frame)
        done = [spectra[:, 0, :, :0]]
        if not self.position:
            self.history: Tensor = spectra[..., :0]
        while spectra.shape[-1]:
            # Renew more often at first, when each new frame tells much.
            period = min(longest_period, 1 << max(0, self.position.bit_length() - 1))
            if self.position % period == 0:
                self._renew(torch.cat([self.history, spectra[..., :1]], dim=-1))
            count = period - self.position % period
            group, spectra = spectra[..., :count], spectra[..., count:]
            done.append(self.filter(without_rumble(group * self.gains)) / self.gains[:, 0])
            self.history = torch.cat([self.history, group], dim=-1)[..., -remembered:]
            self.position += group.shape[-1]
        return torch.cat(done, dim=-1)

    def _renew(self, recent: Tensor) -> None:
        recent = without_rumble(recent)
        levels = self.method.levels(recent.real)[:, None, None]
        self.gains: Tensor = levels / channel_level(recent).clamp_min(FAINTEST_LEVEL)
        self.filter: Filter = self.method.design(*initial_rtf(*(recent * self.gains).unbind(1)))
