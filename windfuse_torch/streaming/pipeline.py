"""From waveform chunks at any rate to 16 kHz spectra, and back in line with the input."""

from typing import Protocol

import torch
from torch import Tensor

from windfuse_torch.functional.resampling import Resampler
from windfuse_torch.functional.spectral import (
    BINS,
    FRAME,
    HOP,
    SAMPLE_RATE,
    overlap_add,
    power,
    remove_offset,
    window,
)

_TOP_BAND = slice(192, 240)  # 6 to 7.5 kHz


class FrameProcessor(Protocol):
    def process(self, spectra: Tensor, last: bool) -> Tensor:
        """Take complex (batch, 2, F, T); return the (batch, F, T') frames that are ready."""


class _Queue:
    """First in, first out, along the last axis."""

    content: Tensor | None = None

    def push(self, values: Tensor) -> None:
        self.content = values if self.content is None else torch.cat([self.content, values], -1)

    def pop(self, count: int) -> Tensor:
        assert self.content is not None
        taken, self.content = self.content[..., :count], self.content[..., count:]
        return taken


class _Joiner:
    """Overlap-adds windowed (..., T, FRAME) frames across calls."""

    previous: Tensor | None = None

    def __call__(self, frames: Tensor) -> Tensor:
        if self.previous is not None:
            frames = torch.cat([self.previous, frames], dim=-2)
        self.previous = frames[..., -1:, :]
        return overlap_add(frames)


class Pipeline:
    """Everything around a frame processor. `like` gives the type and the device."""

    def __init__(self, rate: int, max_attenuation: float | None, like: Tensor) -> None:
        self.down, self.up = Resampler(rate, SAMPLE_RATE), Resampler(SAMPLE_RATE, rate)
        self.full_band = rate > SAMPLE_RATE
        self.dry_share = 0.0 if max_attenuation is None else 10 ** (-max_attenuation / 20)
        self.window = window(like)
        self.unframed: Tensor | None = None
        self.dry, self.dry_narrow, self.dry_top = _Queue(), _Queue(), _Queue()
        self.join_speech, self.join_gain = _Joiner(), _Joiner()
        self.owed = self.owed_narrow = 0

    def run(self, processor: FrameProcessor, chunk: Tensor, last: bool = False) -> Tensor:
        """Take (batch, 2, time); return the (batch, time') samples that are ready."""
        spectra = self.analyse(chunk, last)
        speech = processor.process(spectra, last) if spectra.shape[-1] else spectra[:, 0]
        return self.synthesise(speech, last) if speech.shape[-1] else chunk[:, 0, :0]

    def analyse(self, chunk: Tensor, last: bool) -> Tensor:
        """Return the complete frames, complex (batch, 2, F, T)."""
        self.owed += chunk.shape[-1]
        if self.full_band or self.dry_share:
            self.dry.push(chunk[:, 0])
        narrow = self.down.process(chunk, last)
        self.owed_narrow += narrow.shape[-1]
        if self.full_band:
            self.dry_narrow.push(narrow[:, 0])
        samples = narrow
        # The edges are continued, not zeroed, or a DC offset would click.
        if self.unframed is not None:
            samples = torch.cat([self.unframed, narrow], dim=-1)
        elif narrow.shape[-1]:
            samples = torch.cat([narrow[..., :1].expand(-1, -1, HOP), narrow], dim=-1)
        if last and samples.shape[-1]:
            missing = HOP + -samples.shape[-1] % HOP
            samples = torch.cat([samples, samples[..., -1:].expand(-1, -1, missing)], dim=-1)
        count = samples.shape[-1] // HOP - 1
        if count >= 0:
            self.unframed = samples[..., count * HOP :]
        if count <= 0:
            return torch.view_as_complex(chunk.new_zeros(len(chunk), 2, BINS, 0, 2))
        frames = remove_offset(samples.unfold(-1, FRAME, HOP), self.window)
        spectra: Tensor = torch.fft.rfft(frames * self.window).mT
        if self.full_band:
            self.dry_top.push(power(spectra[:, 0, _TOP_BAND]).sum(-2))
        return spectra

    def synthesise(self, speech: Tensor, last: bool) -> Tensor:
        """Take the next enhanced frames, complex (batch, F, T)."""
        narrow = self.join_speech(torch.fft.irfft(speech.mT, FRAME) * self.window)
        narrow = narrow[:, : self.owed_narrow]
        self.owed_narrow -= narrow.shape[-1]
        if self.full_band:
            narrow = self._with_treble_gain(narrow, speech)
        wet = self.up.process(narrow, last)[..., : self.owed]
        self.owed -= wet.shape[-1]
        if not (self.full_band or self.dry_share):
            return wet
        dry = self.dry.pop(wet.shape[-1])
        if self.full_band:
            wet = wet[0] + wet[1] * dry
        return torch.lerp(wet, dry, self.dry_share) if self.dry_share else wet

    def _with_treble_gain(self, narrow: Tensor, speech: Tensor) -> Tensor:
        """Return a correction and a gain, stacked: the output is correction + gain * input.

        So what lies above 8 kHz follows the top band's gain, and the rest is the enhanced signal.
        """
        kept = power(speech[:, _TOP_BAND]).sum(-2) / (self.dry_top.pop(speech.shape[-1]) + 1e-20)
        frame_gains = kept.clamp(1e-12, 1).sqrt()
        gain = self.join_gain(frame_gains[..., None] * self.window.square())[:, : narrow.shape[-1]]
        return torch.stack([narrow - gain * self.dry_narrow.pop(narrow.shape[-1]), gain])
