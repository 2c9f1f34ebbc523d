"""Time-delay estimation: finds a window of one channel in the other, by cross-correlation."""

import math
from collections.abc import Iterable, Sequence
from statistics import fmean
from typing import IO, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from windfuse_torch.audio.source import in_blocks
from windfuse_torch.dsp.spectral import FRAME, HOP, SAMPLE_RATE, power, stft

ANALYTIC_RATE = 4000  # Complex samples a second: the band under 4 kHz, analytic.
_FRAME = FRAME * ANALYTIC_RATE // SAMPLE_RATE
_LOWEST = 3  # Bin: 90 Hz
_HIGHEST = 96  # Bin: 3 kHz
_MIDDLE = 2 * math.pi * 700 / ANALYTIC_RATE  # Where the channels have most in common.
_STRETCH = 512 * HOP
_LEVEL_FRAMES = 32
DRIFTS = tuple(step * 500e-6 / 3 for step in range(-3, 4))
MILLISECOND = ANALYTIC_RATE // 1000
_DISTANCE_PENALTY = 0.3  # Of a peak's height, at the end of the search.
_LOWEST_SIDE_PEAK = 0.2  # Of the highest.
IN_STEP = 3 * MILLISECOND  # The body's own delay, which the RTF takes up.
_PITCH_PEAKS = 16 * MILLISECOND
_NEIGHBOURHOOD = 200 * MILLISECOND


class WhitenedSignal:
    """A channel's analytic signal under 4 kHz, whitened so that gusts do not outweigh speech.

    It lies in `store`, a temporary file, so memory stays flat and any part can be read again.
    With `loud_only`, weak sound is not raised. In a contact channel, that leaves the wearer.
    """

    def __init__(self, blocks: Iterable[Tensor], store: IO[bytes], loud_only: bool) -> None:
        self.store = store
        self.samples = 0
        self.levels: list[float] = []
        for stretch in in_blocks((block.numpy() for block in blocks), _STRETCH):
            waveform = torch.from_numpy(stretch - stretch.mean())
            scale = float(waveform.square().mean().sqrt().clamp_min(1e-20))
            spectra = stft(waveform / scale, keep_offset=False)[:_HIGHEST]
            frames = power(spectra[_LOWEST:, :-1]).sum(0)
            self.levels += [scale**2 * float(each.mean()) for each in frames.split(_LEVEL_FRAMES)]
            whitened = _whitened(spectra, loud_only)[: len(waveform) * ANALYTIC_RATE // SAMPLE_RATE]
            store.write(whitened.numpy().tobytes())
            self.samples += len(whitened)

    def level(self, window: range) -> float:
        """Return a window's power before levelling."""
        step = _LEVEL_FRAMES * _FRAME // 2
        return fmean(self.levels[window.start // step : -(-window.stop // step)])

    def read(self, start: int, count: int) -> Tensor:
        """Return `count` complex samples; those outside the recording are zero."""
        result = torch.zeros(count, dtype=torch.complex64)
        first = max(0, start)
        if first < min(start + count, self.samples):
            self.store.seek(8 * first)
            data = bytearray(self.store.read(8 * (start + count - first)))
            found = torch.frombuffer(data, dtype=torch.complex64)
            result[first - start :][: len(found)] = found
        return result

    def warped(self, start: float, count: int, drift: float) -> Tensor:
        """Return samples that lie 1 + `drift` apart: the nearest ones, turned into phase."""
        positions = start + torch.arange(count, dtype=torch.float64) * (1 + drift)
        nearest = positions.round().long()
        samples = self.read(int(nearest[0]), int(nearest[-1] - nearest[0]) + 1)
        angles = (_MIDDLE * (positions - nearest)).float()
        return samples[nearest - nearest[0]] * torch.complex(angles.cos(), angles.sin())


def _whitened(spectra: Tensor, loud_only: bool) -> Tensor:
    """Map complex spectra, (F, T), to an analytic signal whose loud bins have equal magnitudes.

    That is the phase transform of GCC-PHAT, with a floor that keeps noise down.
    """
    nearby = avg_pool2d(power(spectra)[None], 3, 1, 1) + 1e-9
    floor = 3 * avg_pool2d(nearby, (9, 1), 1, (4, 0)).median(-1, keepdim=True).values
    if loud_only:
        floor = floor + nearby[:, _LOWEST:].mean()
    whitened = (spectra * nearby.sqrt() / (nearby + floor))[0]
    whitened[:_LOWEST] = 0
    frames = torch.fft.ifft(whitened.mT, _FRAME) * torch.hann_window(_FRAME).sqrt()
    joined: Tensor = (frames[1:, : _FRAME // 2] + frames[:-1, _FRAME // 2 :]).flatten()
    return joined


class Match(NamedTuple):
    """At `time`, the other channel is `lag` late. Both are in samples at ANALYTIC_RATE."""

    time: float
    lag: float
    confidence: float  # The correlation's peak over its surroundings.
    # The peaks close by, with its own: how far each lies from `lag`, and its share of the highest.
    peaks: tuple[tuple[int, float], ...] = ((0, 1.0),)

    def mirrored(self) -> "Match":
        """Return the match as the other channel sees it."""
        peaks = tuple((-offset, height) for offset, height in self.peaks)
        return Match(self.time + self.lag, -self.lag, self.confidence, peaks)


def find_match(
    signal: WhitenedSignal,
    other: WhitenedSignal,
    window: range,
    near: float,
    reach: int,
    drifts: Sequence[float] = DRIFTS,
) -> Match:
    """Find a window of `signal` in `other`, at lags within `reach` of `near`."""
    start = window.start
    count = len(window)
    middle = start + count / 2
    centre = start + round(near)
    # At least half of the window has to lie inside the other channel.
    first = max(centre - reach, -count // 2)
    places = min(centre + reach, other.samples - count // 2) - first + 1
    if places < _NEIGHBOURHOOD:
        return Match(middle, near, 0)
    size = 1 << (count + places - 2).bit_length()
    stretch = torch.fft.fft(other.read(first, count + places - 1), size)
    # Where a sound repeats, the nearest match is the likeliest. A narrow-band sensor also shows
    # peaks a pitch period away, nearly as high as the true one, so a change must be plain.
    distance = (torch.arange(places) + first - centre).abs()
    prior = 1 - _DISTANCE_PENALTY * distance / reach + (distance <= IN_STEP)
    best = 0.0
    peak = 0
    envelope = torch.zeros(places)
    for drift in drifts:
        speech = signal.warped(start + drift * count / 2, count, -drift)
        # The analytic correlation's envelope does not care about polarity or phase.
        found = power(torch.fft.ifft(stretch * torch.fft.fft(speech, size).conj())[:places])
        height, place = ((found * prior)[1:-1] * _peaks(found)).max(0)
        if height > best:
            best = float(height)
            peak = int(place) + 1
            envelope = found
    if not best:
        return Match(middle, near, 0)
    before, top, after = envelope[peak - 1 : peak + 2].tolist()
    lag = first - start + peak + (before - after) / (before - 2 * top + after) / 2
    # A steady tone or hum raises a long comb of peaks; a true match stands alone.
    apart = (torch.arange(places) - peak).abs()
    around = envelope[(apart > _PITCH_PEAKS) & (apart < _NEIGHBOURHOOD)]
    confidence = math.sqrt(top / max(float(around.mean()), float(envelope.mean())))
    close = (_peaks(envelope) & (apart[1:-1] <= _PITCH_PEAKS)).nonzero()[:, 0] + 1
    heights = envelope[close] / envelope[close].max()
    peaks = tuple(zip((close - peak).tolist(), heights.tolist(), strict=True))
    return Match(
        middle, lag, confidence, tuple(each for each in peaks if each[1] > _LOWEST_SIDE_PEAK)
    )


def _peaks(curve: Tensor) -> Tensor:
    """Mark the local maxima in `curve[1:-1]`."""
    return (curve[1:-1] > curve[:-2]) & (curve[1:-1] >= curve[2:])
