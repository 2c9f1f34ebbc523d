"""Random curves, filters and levels that the simulators share."""

import math
from functools import lru_cache

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor
from torch.nn.functional import interpolate

from windfuse_torch.dsp.spectral import SAMPLE_RATE

Seed = int | Generator | None
GRID = torch.linspace(0, SAMPLE_RATE / 2, 1025)  # Responses are drawn at these frequencies.
_WAVETABLE = 16_384


# For one long signal at a time, NumPy's FFT is the faster.
def _rfft(signal: Tensor) -> Tensor:
    return torch.from_numpy(np.fft.rfft(signal.numpy(), norm="ortho"))


def _irfft(spectrum: Tensor, samples: int) -> Tensor:
    return torch.from_numpy(np.fft.irfft(spectrum.numpy(), samples, norm="ortho"))


def rms(signal: Tensor) -> Tensor:
    """Map (..., time) to the RMS, (..., 1), which is never quite zero."""
    return signal.square().mean(-1, keepdim=True).sqrt().clamp(min=1e-12)


def level_exceeded(signal: Tensor, share: float) -> float:
    """Return the magnitude that this share of the samples lies above."""
    return float(np.quantile(signal.abs().numpy(), 1 - share))


def from_db(decibels: float) -> float:
    """Return the ratio of amplitudes for a level in dB."""
    return float(10 ** (decibels / 20))


def log_uniform(rng: Generator, low: float, high: float) -> float:
    """Draw a number whose logarithm is uniform between those of the bounds."""
    return math.exp(rng.uniform(math.log(low), math.log(high)))


def white(rng: Generator, *shape: int) -> Tensor:
    """Return white Gaussian noise with unit variance."""
    return torch.from_numpy(rng.standard_normal(shape, dtype=np.float32))


def stretch(curve: Tensor, points: int) -> Tensor:
    """Interpolate a (n,) curve linearly to (points,), with both ends kept."""
    return interpolate(curve[None, None], points, mode="linear", align_corners=True)[0, 0]


def wander(rng: Generator, samples: int, seconds: float) -> Tensor:
    """Return a random curve of about unit size that turns every `seconds`."""
    return stretch(white(rng, int(samples / SAMPLE_RATE / seconds) + 2), samples)


def random_fade(rng: Generator, samples: int, slowest: float = 2000) -> Tensor:
    """Return a (samples,) gain that fades in or out at a random moment, over `slowest` or fewer."""
    edge = torch.arange(samples) - rng.uniform(0.15, 0.85) * samples
    edge = edge / log_uniform(rng, 30, slowest)
    return (edge * float(rng.choice([-1, 1]))).clamp(-20, 20).sigmoid()


def oscillate(rng: Generator, hertz: Tensor, harmonics: int, slope: float) -> Tensor:
    """Play one random period at a changing pitch, with unit RMS and no harmonic over 8 kHz."""
    count = max(1, min(harmonics, int(SAMPLE_RATE / 2 / hertz.max())))
    sizes = np.arange(1.0, count + 1) ** -slope * np.exp(rng.normal(0, 0.7, count))
    period = np.fft.irfft(np.r_[0, sizes * np.exp(2j * np.pi * rng.random(count))], _WAVETABLE)
    position = (hertz.double().cumsum(0) * (_WAVETABLE / SAMPLE_RATE)).long() % _WAVETABLE
    return torch.from_numpy(period / period.std()).float()[position]


def ripple(rng: Generator, decibels: float, knots: int = 10) -> Tensor:
    """Return a random gain on GRID, smooth on a logarithmic frequency axis."""
    position = np.log1p(GRID.numpy() / 150)
    curve = np.interp(position, np.linspace(0, position[-1], knots), rng.normal(size=knots))
    return torch.from_numpy(10 ** (decibels * curve / 20)).float()


def lowpass(cutoff: float, order: float) -> Tensor:
    """Return the gain of a Butterworth low-pass on GRID; `cutoff` is in hertz."""
    return (1 + (GRID / cutoff).double() ** (2 * order)).rsqrt().float()


def highpass(cutoff: float, order: float) -> Tensor:
    """Return the gain of a Butterworth high-pass on GRID; `cutoff` is in hertz."""
    return (1 + (cutoff / GRID.clamp(min=1)).double() ** (2 * order)).rsqrt().float()


def remove_rumble(signal: Tensor) -> Tensor:
    """Drop what lies under 60 Hz, so that it does not count toward an SNR."""
    return apply_gain(signal, highpass(60, 8))


def apply_gain(signal: Tensor, gain: Tensor, phase: Tensor | None = None) -> Tensor:
    """Filter (..., time), circularly, by a gain and a phase given on GRID."""
    spectrum = _rfft(signal)
    response = stretch(gain, spectrum.shape[-1])
    if phase is not None:
        response = torch.polar(response, stretch(phase, spectrum.shape[-1]))
    return _irfft(spectrum * response, signal.shape[-1])


def coloured_noise(rng: Generator, samples: int, gain: Tensor) -> Tensor:
    """Return Gaussian noise of unit RMS whose spectrum follows `gain`."""
    bins = samples // 2 + 2
    spectrum = torch.view_as_complex(white(rng, bins, 2)) * stretch(gain, bins)
    noise = _irfft(spectrum, max(samples, 2))[:samples]
    return noise / rms(noise)


def minimum_phase(log_gain: Tensor, quefrencies: int | None = None) -> Tensor:
    """Return log gain + j phase of the minimum-phase filter, optionally smoothed, per last axis."""
    cepstrum = torch.fft.irfft(log_gain)
    size = cepstrum.shape[-1]
    folded = 2 * cepstrum[..., : quefrencies or size // 2]
    folded[..., 0] /= 2
    return torch.fft.rfft(folded, size)


@lru_cache
def _fast_lengths(samples: int) -> np.ndarray:
    smooth = np.outer(np.outer(2 ** np.arange(5, 22), 3 ** np.arange(5)), [1, 5, 7, 25, 35, 125])
    return np.unique(smooth[smooth < 4 * samples + 64])


def replay(rng: Generator, clip: Tensor, samples: int, speed: float, gain: Tensor) -> Tensor:
    """Play a random stretch of (..., time) at about `speed`, through `gain`; short clips loop."""
    lengths = _fast_lengths(samples)
    length = int(lengths[np.abs(lengths - samples * speed).argmin()])
    spare = clip.shape[-1] - length
    if spare >= 0:
        start = int(rng.integers(spare + 1))
        piece = clip[..., start : start + length]
    else:
        piece = clip[
            ..., (torch.arange(length) + int(rng.integers(clip.shape[-1]))) % clip.shape[-1]
        ]
    bins = samples // 2 + 1
    spectrum = _rfft(piece)[..., :bins]
    return _irfft(spectrum * stretch(gain, bins)[: spectrum.shape[-1]], samples)
