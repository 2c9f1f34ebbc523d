"""From waveform chunks at any rate to 16 kHz spectra, and back in line with the input."""

from typing import Protocol

import torch
from torch import Tensor
from torch.nn.functional import conv1d

from windfuse_torch.dsp.resampling import Resampler
from windfuse_torch.dsp.spectral import (
    FRAME,
    SAMPLE_RATE,
    frames_without_offset,
    frequency_band,
    inverse_rfft,
    offset_weights,
    overlap_add,
    power,
    window,
)
from windfuse_torch.dsp.treble import TOP_BAND, speech_share, top_gain, treble_filter
from windfuse_torch.streaming.tones import ToneFinder

_TOP_HERTZ = TOP_BAND.start * SAMPLE_RATE / FRAME, TOP_BAND.stop * SAMPLE_RATE / FRAME


class FrameProcessor(Protocol):
    """A method at work on one signal, whose frames arrive in order."""

    def process(self, spectra: Tensor, last: bool) -> Tensor:
        """Take complex (batch, 2, F, T); return the (batch, F, T') frames that are ready."""


def _top_power(spectra: Tensor) -> Tensor:
    """Map complex (batch, F, T) to the power of the band that the treble follows, (batch, T)."""
    return power(spectra[:, frequency_band(_TOP_HERTZ, spectra.shape[-2])]).sum(-2)


class _Queue:
    """First in, first out, along the last axis."""

    content: Tensor | None = None

    def push(self, values: Tensor) -> None:
        self.content = values if self.content is None else torch.cat([self.content, values], -1)

    def pop(self, count: int) -> Tensor:
        assert self.content is not None
        taken, self.content = self.content[..., :count], self.content[..., count:]
        return taken


class _OverlapAdder:
    """Overlap-adds windowed (..., T, frame) frames across calls."""

    previous: Tensor | None = None

    def __call__(self, frames: Tensor) -> Tensor:
        if self.previous is not None:
            frames = torch.cat([self.previous, frames], dim=-2)
        self.previous = frames[..., -1:, :]
        return overlap_add(frames)


class _TrebleMeter:
    """Measures the acoustic channel above 8 kHz, to tell how much of that is speech."""

    def __init__(self, rate: int, like: Tensor) -> None:
        self.taps = torch.from_numpy(treble_filter(rate)).to(like)[None, None]
        self.past: Tensor | None = None
        self.powers = _Queue()
        self.floor = like.new_zeros(1, 1, 2)

    def squares(self, acoustic: Tensor) -> Tensor:
        """Map (batch, 1, time) to the squares of its treble."""
        if not acoustic.shape[-1]:
            return acoustic
        if self.past is None:
            self.past = acoustic[..., :1].expand(-1, -1, self.taps.shape[-1] - 1)
        samples = torch.cat([self.past, acoustic], dim=-1)
        self.past = samples[..., acoustic.shape[-1] :]
        return conv1d(samples, self.taps).square()

    def share(self, gains: Tensor) -> Tensor:
        """Return the share of speech in the treble, for the next (batch, T) top-band gains."""
        floor = self.floor.expand(len(gains), -1, -1)
        share, self.floor = speech_share(self.powers.pop(gains.shape[-1]), gains, floor)
        return share


class Pipeline:
    """Resampling, the STFT and its inverse, the treble and the attenuation limit, chunk by chunk.

    "Dry" is the acoustic input, "wet" the enhanced signal, and "narrow" either of them at 16 kHz.

    Args:
        rate: of the input and the output, in hertz
        max_attenuation: in dB; that much of the dry signal stays in the output
        like: gives the type and the device
        clean_treble: whether to free the treble of steady tones, and weigh it against its floor
        frame: the frame length, in samples at 16 kHz
    """

    def __init__(
        self,
        rate: int,
        max_attenuation: float | None,
        like: Tensor,
        clean_treble: bool = False,
        frame: int = FRAME,
    ) -> None:
        self.down = Resampler(rate, SAMPLE_RATE)
        self.up = Resampler(SAMPLE_RATE, rate)
        self.full_band = rate > SAMPLE_RATE
        self.meter = _TrebleMeter(rate, like) if self.full_band and clean_treble else None
        self.tone_finder = ToneFinder(rate, like) if self.meter else None
        self.dry_share = 0.0 if max_attenuation is None else 10 ** (-max_attenuation / 20)
        self.frame = frame
        self.window = window(like, frame)
        self.offset_weights = offset_weights(like, frame)
        self.unframed: Tensor | None = None
        self.dry = _Queue()
        self.dry_narrow = _Queue()
        self.dry_top = _Queue()
        self.tones = _Queue()
        self.join_speech = _OverlapAdder()
        self.join_gain = _OverlapAdder()
        self.owed = self.owed_narrow = 0  # Samples that have come in, and not yet gone out.

    def run(self, processor: FrameProcessor, chunk: Tensor, last: bool = False) -> Tensor:
        """Take (batch, channels, time); return the (batch, time') samples that are ready."""
        spectra = self.analyse(chunk, last)
        speech = processor.process(spectra, last) if spectra.shape[-1] else spectra[:, 0]
        return self.synthesise(speech, last) if speech.shape[-1] else chunk[:, 0, :0]

    def analyse(self, chunk: Tensor, last: bool) -> Tensor:
        """Return the complete frames, complex (batch, channels, F, T)."""
        self.owed += chunk.shape[-1]
        channels = chunk.shape[1]
        if self.full_band or self.dry_share:
            self.dry.push(chunk[:, 0])
        if self.tone_finder:
            self.tones.push(self.tone_finder.process(chunk[:, 0], last))
        if self.meter:  # As one more channel, the squares get the same frames.
            chunk = torch.cat([chunk, self.meter.squares(chunk[:, :1])], dim=1)
        narrow = self.down.process(chunk, last)
        self.owed_narrow += narrow.shape[-1]
        if self.full_band:
            self.dry_narrow.push(narrow[:, 0])
        samples, count = self._whole_frames(narrow, last)
        if count <= 0:
            bins = self.frame // 2 + 1
            return torch.view_as_complex(chunk.new_zeros(len(chunk), channels, bins, 0, 2))
        if self.meter:
            squares = samples[:, -1].unfold(-1, len(self.offset_weights), self.frame // 2)
            self.meter.powers.push(squares[..., -self.frame :] @ self.window.square())
            samples = samples[:, :-1]
        frames = frames_without_offset(samples, self.frame, self.offset_weights)
        spectra: Tensor = torch.fft.rfft(frames * self.window).mT
        if self.full_band:
            self.dry_top.push(_top_power(spectra[:, 0]))
        return spectra

    def _whole_frames(self, narrow: Tensor, last: bool) -> tuple[Tensor, int]:
        """Return the new samples after those that they overlap, and how many frames they fill."""
        hop = self.frame // 2
        overlap = len(self.offset_weights) - hop
        samples = narrow
        # The edges are continued, not zeroed, or a DC offset would click.
        if self.unframed is not None:
            samples = torch.cat([self.unframed, narrow], dim=-1)
        elif narrow.shape[-1]:
            samples = torch.cat([narrow[..., :1].expand(-1, -1, overlap), narrow], dim=-1)
        if last and samples.shape[-1]:
            missing = hop + (overlap - samples.shape[-1]) % hop
            samples = torch.cat([samples, samples[..., -1:].expand(-1, -1, missing)], dim=-1)
        count = (samples.shape[-1] - overlap) // hop
        if count >= 0:
            self.unframed = samples[..., count * hop :]
        return samples, count

    def synthesise(self, speech: Tensor, last: bool) -> Tensor:
        """Take the next enhanced frames, complex (batch, F, T); return (batch, time') samples."""
        narrow = self.join_speech(inverse_rfft(speech.mT, self.frame) * self.window)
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
            correction, gain = wet
            toneless = dry - self.tones.pop(dry.shape[-1]) if self.tone_finder else dry
            wet = correction + gain * toneless
        return torch.lerp(wet, dry, self.dry_share) if self.dry_share else wet

    def _with_treble_gain(self, narrow: Tensor, speech: Tensor) -> Tensor:
        """Return a correction and a gain, stacked: the output is correction + gain * input.

        So what lies above 8 kHz follows the top band's gain, and the rest is the enhanced signal.
        """
        frame_gains = top_gain(_top_power(speech), self.dry_top.pop(speech.shape[-1]))
        if self.meter:
            frame_gains = frame_gains * self.meter.share(frame_gains)
        gain = self.join_gain(frame_gains[..., None] * self.window.square())[:, : narrow.shape[-1]]
        return torch.stack([narrow - gain * self.dry_narrow.pop(narrow.shape[-1]), gain])
