"""A two-microphone Wiener filter built from the dictionaries' estimates.

Spectra are complex (batch, 2, F, T) at their coding levels. Frames of zeros count as absent.
"""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from math import log
from types import SimpleNamespace
from typing import NamedTuple

import torch
from torch import Tensor

from windfuse_torch.functional.spectral import BINS, power
from windfuse_torch.functional.statistics import BlockStatistics

_KNOTS = 10, 32, 101  # The bins that the cues have weights for.
VOICE_BINS = slice(4, 28)
WIND_BINS = slice(2, 20)
_CALM = 7.0  # At unit RMS, a power in those bins about 25 dB under that of speech.
_TINY = 1e-9

Cues = Mapping[str, Sequence[float]]


class Reliability(NamedTuple):
    floor: Tensor  # (batch, 2, F, T): each channel's power in the nearest pause
    coherence: Tensor  # (batch, F, T): how much of a band the two channels share
    contact: Tensor  # (batch, 1, T): near 1 while the sensor carries speech, else near 0


# How much each cue counts under 300 Hz, at 1 kHz and over 3 kHz. These are release 0.1.0's, for
# models that store none; `dict=joint` fits a model's own, starting from them.
DEFAULT_CUES: Cues = {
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
    "gust_margin": (1.0, 1.0, 1.0),
}


def cue_table(cues: Cues) -> Tensor:
    return torch.tensor([cues[name] for name in DEFAULT_CUES], dtype=torch.float64, device="cpu")


def between_knots(values: Tensor) -> Tensor:
    """Spread (..., 3) values, for under 300 Hz, 1 kHz and over 3 kHz, to (..., F)."""
    bins = (torch.arange(BINS, dtype=values.dtype, device=values.device) + 1e-3).log()
    rises = [((bins - log(low)) / log(high / low)).clamp(0, 1) for low, high in pairwise(_KNOTS)]
    return values[..., :1] + values.diff() @ torch.stack(rises)


def cue_weights(cues: Tensor) -> SimpleNamespace:
    """Spread a `cue_table` over the bins, as (F, 1) for each cue."""
    curves = between_knots(cues.log()).exp()[..., None]
    return SimpleNamespace(**dict(zip(DEFAULT_CUES, curves, strict=True)))


def _nearby(name: str, values: Tensor, statistics: BlockStatistics) -> Tensor:
    return statistics.smooth(name, statistics.across_bins(values, 1))


def assess(spectra: Tensor, statistics: BlockStatistics) -> Reliability:
    """Judge each channel, per band and over time."""
    powers = power(spectra)
    smooth = statistics.across_bins(statistics.smooth("powers", powers, 3), 3) + _TINY
    floor = statistics.minimum("floor", smooth)

    # Levelling the frames keeps a gust from outweighing the speech around it.
    levelled = spectra * (statistics.across_bins(powers, 2) + _TINY).rsqrt()
    voiced = smooth[:, 1] / (smooth[:, 1] + 6 * floor[:, 1]) * statistics.present
    cross = levelled[:, 0] * levelled[:, 1].conj()
    moments = torch.stack([cross.real, cross.imag, *power(levelled).unbind(1)], 1) * voiced[:, None]
    real, imaginary, acoustic, contact = statistics.window("moments", moments).unbind(1)
    shared = real**2 + imaginary**2
    by_chance = statistics.window("chance", power(cross) * voiced**2, order=2)
    coherence = statistics.across_bins((shared - by_chance) / (acoustic * contact + _TINY), 3)
    evidence = (shared / (by_chance + _TINY))[:, VOICE_BINS].mean(1, keepdim=True)
    return Reliability(floor, coherence.clamp(0.01, 0.99), 1 - 1 / (1 + (evidence / 2.2) ** 6))


def _wind_variance(
    leftover: Tensor,
    speech: Tensor,
    floor: Tensor,
    statistics: BlockStatistics,
    level: Tensor,
    weights: SimpleNamespace,
) -> tuple[Tensor, Tensor]:
    """From powers, return vₐ and how surely there is any wind, (batch, 1, T)."""
    # Wind shows in the low band: in the pauses, or as a gust that the speech cannot explain.
    unexplained = (leftover - weights.gust_margin * speech)[:, WIND_BINS].mean(1, keepdim=True)
    gust = 0.05 * statistics.smooth("gust", unexplained, 8).relu() / level**2
    rumble = floor[:, WIND_BINS].mean(1, keepdim=True) / level**2
    wind = (
        weights.wind_nearby * _nearby("leftover", leftover, statistics)
        + weights.wind_broad * statistics.across_bins(leftover, 8)
        + weights.wind_floor * floor
    )
    ceiling = weights.wind_ceiling * floor * (1 + gust / rumble)
    wind = rumble / (rumble + weights.severity) / (1 / wind + 1 / ceiling) + _TINY
    return wind, 1 - 1 / (1 + ((rumble + gust) / _CALM) ** 3)


def wiener_filter(
    spectra: Tensor,
    speech: Tensor,
    rtf: Tensor,
    trust: Reliability,
    statistics: BlockStatistics,
    level: Tensor,
    weights: SimpleNamespace,
) -> Tensor:
    """Return (Yᴬ/vₐ + H*Yᴮ/v_b) / (1/vₓ + 1/vₐ + |H|²/v_b), as (batch, F, T).

    Args:
        speech: the dictionaries', (batch, F, T); where the sensor is dead, from the other channel
        rtf: H, (batch, F, T or 1)
        level: the RMS of the acoustic channel
        weights: from `cue_weights`
    """
    (acoustic, contact), powers = spectra.unbind(1), power(spectra)
    (wind_floor, sensor_floor), (heard, felt) = trust.floor.unbind(1), powers.unbind(1)
    voice = felt[:, VOICE_BINS].sum(1, True) / sensor_floor[:, VOICE_BINS].sum(1, True)
    voice = statistics.smooth("voice", voice) + _TINY
    activity = (voice / (voice + weights.voice_margin)) ** (weights.voice_power * trust.contact)
    inverse_rtf = rtf.conj() / (power(rtf) + 1e-4)
    predicted, sensor_floor = inverse_rtf * contact, power(inverse_rtf) * sensor_floor

    def combine(name: str, speech: Tensor, variance: Tensor, wind: Tensor) -> Tensor:
        variance = variance * activity + 1e-3 * wind
        sensor = (
            weights.contact_error * _nearby(name, power(predicted - speech), statistics)
            + weights.contact_mismatch * variance * (1 / trust.coherence - 1)
            + weights.contact_floor * sensor_floor
        )
        reliance = trust.contact * wind / (sensor + _TINY)
        return (acoustic + reliance * predicted) / (1 + wind / variance + reliance)

    coded = power(speech)
    wind, windy = _wind_variance(
        power(acoustic - speech), coded, wind_floor, statistics, level, weights
    )
    excess = (statistics.smooth("heard", heard) - weights.excess_margin * wind).relu()
    coded = statistics.smooth("coded", coded)
    variance = weights.speech_nearby * coded + weights.speech_excess * excess
    speech = combine("first", speech, variance, wind)

    # The first result has detail that the sparse code dropped, and sharpens both variances.
    kept = statistics.smooth("kept", power(speech))
    removed = statistics.across_bins(power(acoustic - speech), 3)
    variance = weights.speech_kept * variance + weights.speech_refined * kept
    wind = weights.wind_kept * wind + weights.wind_refined * removed
    return acoustic + windy * (combine("second", speech, variance, wind) - acoustic)
