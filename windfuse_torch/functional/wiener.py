"""A two-microphone Wiener filter built from the dictionaries' estimates.

Spectra are complex (batch, 2, F, T) at their coding levels. Frames of zeros count as absent.
"""

from functools import lru_cache
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import max_pool1d

from windfuse_torch.functional.spectral import BINS, power

_REACH = 64  # Frames on each side that trust is judged over: about a second.
_VOICE_BINS = slice(4, 28)
_WIND_BINS = slice(2, 20)
_CALM = 7.0  # At unit RMS, a power in those bins about 25 dB under that of speech.
_TINY = 1e-9


class Trust(NamedTuple):
    floor: Tensor  # (batch, 2, F, T): each channel's power in the nearest pause
    coherence: Tensor  # (batch, F, T): how much of a band the two channels share
    contact: Tensor  # (batch, 1, T): near 1 while the sensor carries speech, else near 0


# How much each cue counts under 300 Hz, at 1 kHz and over 3 kHz. They were fitted with the
# network's loss on simulated scenes, and checked on real validation pairs.
_WEIGHTS = {
    "wind_nearby": (30.0, 0.01, 2.5),
    "wind_broad": (0.011, 27.0, 0.44),
    "wind_floor": (1.4, 4.8, 8.3),
    "wind_ceiling": (110.0, 39.0, 17.0),
    "speech_nearby": (0.25, 0.47, 0.033),
    "speech_excess": (0.034, 0.026, 0.19),
    "excess_margin": (1.2, 0.01, 0.01),
    "contact_error": (0.13, 1.9, 0.14),
    "contact_mismatch": (0.26, 0.036, 0.25),
    "contact_floor": (1.6, 2.4, 2.1),
    "voice_margin": (0.78, 66.0, 0.15),
    "voice_power": (0.051, 0.3, 0.01),
    "speech_refined": (3.1, 3.4, 0.01),
    "speech_kept": (0.94, 2.0, 1.9),
    "wind_refined": (0.98, 0.41, 0.48),
    "wind_kept": (0.11, 0.071, 0.2),
    "severity": (2.2, 9.3, 44.0),
}


@lru_cache(maxsize=1)
def _weight_curves() -> np.ndarray:
    bins, knots = np.log(np.arange(BINS) + 1e-3), np.log([10, 32, 101])
    return np.exp([np.interp(bins, knots, np.log(each)) for each in _WEIGHTS.values()])


def cue_weights(like: Tensor) -> SimpleNamespace:
    """Return each cue's (F, 1) weights, copied to the device and type of the real `like`."""
    curves = torch.from_numpy(_weight_curves()).to(like)[..., None]
    return SimpleNamespace(**dict(zip(_WEIGHTS, curves, strict=True)))


def _triangle(size: int, reach: int, like: Tensor) -> Tensor:
    steps = torch.arange(size, dtype=like.dtype, device=like.device)
    return (reach + 1 - (steps[:, None] - steps).abs()).relu()


def _across_bins(values: Tensor, reach: int) -> Tensor:
    kernel = _triangle(values.shape[-2], reach, values)
    return (kernel / kernel.sum(1, keepdim=True)) @ values


def _across_frames(values: Tensor, present: Tensor, reach: int = 1) -> Tensor:
    kernel = _triangle(values.shape[-1], reach, values)
    return (values * present) @ kernel / (present @ kernel + _TINY)


def _nearby(values: Tensor, present: Tensor) -> Tensor:
    return _across_frames(_across_bins(values, 1), present)


def _presence(powers: Tensor) -> Tensor:
    return (powers.sum((1, 2))[:, None] > 0).to(powers.dtype)


def assess(spectra: Tensor) -> Trust:
    """Judge each channel, per band and over time."""
    powers = power(spectra)
    present = _presence(powers)
    smooth = _across_bins(_across_frames(powers, present[:, None], 3), 3) + _TINY
    hidden = torch.where(present[:, None] > 0, -smooth, -1e9)
    floor = -max_pool1d(hidden.flatten(1, 2), 2 * _REACH + 1, 1, _REACH).view(powers.shape)

    # Levelling the frames keeps a gust from outweighing the speech around it.
    levelled = spectra * (_across_bins(powers, 2) + _TINY).rsqrt()
    voiced = smooth[:, 1] / (smooth[:, 1] + 6 * floor[:, 1]) * present
    cross = levelled[:, 0] * levelled[:, 1].conj()
    moments = torch.stack([cross.real, cross.imag, *power(levelled).unbind(1)]) * voiced
    window = _triangle(powers.shape[-1], 2 * _REACH, powers)
    real, imaginary, acoustic, contact = moments @ window
    shared, by_chance = real**2 + imaginary**2, (power(cross) * voiced**2) @ window**2
    coherence = _across_bins((shared - by_chance) / (acoustic * contact + _TINY), 3)
    evidence = (shared / (by_chance + _TINY))[:, _VOICE_BINS].mean(1, keepdim=True)
    return Trust(floor, coherence.clamp(0.01, 0.99), 1 - 1 / (1 + (evidence / 2.2) ** 6))


def _wind_variance(
    leftover: Tensor,
    speech: Tensor,
    floor: Tensor,
    present: Tensor,
    level: float,
    weights: SimpleNamespace,
) -> tuple[Tensor, Tensor]:
    """From powers, return vₐ and how surely there is any wind, (batch, 1, T)."""
    # Wind shows in the low band: in the pauses, or as a gust that the speech cannot explain.
    unexplained = (leftover - speech)[:, _WIND_BINS].mean(1, keepdim=True)
    gust = 0.05 * _across_frames(unexplained, present, 8).relu() / level**2
    rumble = floor[:, _WIND_BINS].mean(1, keepdim=True) / level**2
    wind = (
        weights.wind_nearby * _nearby(leftover, present)
        + weights.wind_broad * _across_bins(leftover, 8)
        + weights.wind_floor * floor
    )
    ceiling = weights.wind_ceiling * floor * (1 + gust / rumble)
    wind = rumble / (rumble + weights.severity) / (1 / wind + 1 / ceiling) + _TINY
    return wind, 1 - 1 / (1 + ((rumble + gust) / _CALM) ** 3)


def wiener_filter(
    spectra: Tensor,
    fused: Tensor,
    alone: Tensor,
    rtf: Tensor,
    trust: Trust,
    level: float,
    weights: SimpleNamespace,
) -> Tensor:
    """Return (Yᴬ/vₐ + H*Yᴮ/v_b) / (1/vₓ + 1/vₐ + |H|²/v_b), as (batch, F, T).

    Args:
        fused: the dictionaries' speech, (batch, F, T)
        alone: the same from the acoustic channel only; it stands in where the sensor is dead
        rtf: H, (batch, F)
        level: the RMS of the acoustic channel
        weights: from `cue_weights`
    """
    (acoustic, contact), powers = spectra.unbind(1), power(spectra)
    present = _presence(powers)
    (wind_floor, sensor_floor), (heard, felt) = trust.floor.unbind(1), powers.unbind(1)
    voice = felt[:, _VOICE_BINS].sum(1, True) / sensor_floor[:, _VOICE_BINS].sum(1, True)
    voice = _across_frames(voice, present) + _TINY
    activity = (voice / (voice + weights.voice_margin)) ** (weights.voice_power * trust.contact)
    inverse_rtf = (rtf.conj() / (power(rtf) + 1e-4))[..., None]
    predicted, sensor_floor = inverse_rtf * contact, power(inverse_rtf) * sensor_floor

    def combine(speech: Tensor, variance: Tensor, wind: Tensor) -> Tensor:
        variance = variance * activity + 1e-3 * wind
        sensor = (
            weights.contact_error * _nearby(power(predicted - speech), present)
            + weights.contact_mismatch * variance * (1 / trust.coherence - 1)
            + weights.contact_floor * sensor_floor
        )
        reliance = trust.contact * wind / (sensor + _TINY)
        return (acoustic + reliance * predicted) / (1 + wind / variance + reliance)

    speech = alone + trust.contact * (fused - alone)
    wind, windy = _wind_variance(
        power(acoustic - speech), power(speech), wind_floor, present, level, weights
    )
    excess = (_across_frames(heard, present) - weights.excess_margin * wind).relu()
    coded = _across_frames(power(speech), present)
    variance = weights.speech_nearby * coded + weights.speech_excess * excess
    speech = combine(speech, variance, wind)

    # The first result has detail that the sparse code dropped, and sharpens both variances.
    kept, removed = (
        _across_frames(power(speech), present),
        _across_bins(power(acoustic - speech), 3),
    )
    variance = weights.speech_kept * variance + weights.speech_refined * kept
    wind = weights.wind_kept * wind + weights.wind_refined * removed
    return acoustic + windy * (combine(speech, variance, wind) - acoustic)
