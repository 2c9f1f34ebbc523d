"""A two-microphone Wiener filter built from the dictionaries' estimates.

With the variances vₓ of the speech, vₐ of the wind and v_b of the sensor's error, the speech is

    X = (Yᴬ / vₐ + H* Yᴮ / v_b) / (1 / vₓ + 1 / vₐ + |H|² / v_b).

Each variance is a weighted sum of cues, such as the power that the sparse code leaves over and the
noise floor. The weights vary with frequency, and a model file may hold its own.

Spectra are complex (batch, 2, F, T) at their coding levels. Frames of zeros count as absent.
"""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from math import log
from types import SimpleNamespace
from typing import NamedTuple

import torch
from torch import Tensor

from windfuse_torch.dsp.spectral import (
    BINS,
    SAMPLE_RATE,
    frame_length,
    frequency_band,
    power,
)
from windfuse_torch.dsp.statistics import BlockStatistics

# In hertz. The smoothing widths are the half-widths of triangles.
VOICE_BAND = 125.0, 875.0
WIND_BAND = 62.5, 625.0
_KNOTS = 312.5, 1000.0, 3156.25  # Where the cues have weights.
_NEARBY_HERTZ = 62.5
_LEVELLING_HERTZ = 93.75
_BAND_HERTZ = 125.0
_BROAD_HERTZ = 281.25

_FLOOR_SECONDS = 0.064  # Powers are smoothed this much before their minimum is taken.
_GUST_SECONDS = 0.144
_GUST_SHARE = 0.05  # How much of an unexplained power counts as wind.
_VOICED_RATIO = 6  # The sensor's power over its floor at which a bin counts half as speech.
_RELIABLE_EVIDENCE = 2.2  # The coherence over that of chance at which a sensor counts half.
_CALM = 7.0  # At unit RMS, a power in `WIND_BAND` about 25 dB under that of speech.
_LEAST_SNR = 1e-3  # The floor of the a priori SNR.
_TINY = 1e-9

Cues = Mapping[str, Sequence[float]]


class Reliability(NamedTuple):
    """How far each channel can be relied on, per band and over time."""

    floor: Tensor  # (batch, 2, F, T): each channel's noise floor, by minimum statistics
    coherence: Tensor  # (batch, F, T): the magnitude-squared coherence of the two channels
    contact: Tensor  # (batch, 1, T): the sensor reliability, near 1 while it carries speech


# How much each cue counts under 300 Hz, at 1 kHz and over 3 kHz. These serve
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
    """Return the weights as a float64 (cues, 3) tensor, in the order of `DEFAULT_CUES`."""
    return torch.tensor([cues[name] for name in DEFAULT_CUES], dtype=torch.float64, device="cpu")


def between_knots(values: Tensor, bins: int = BINS) -> Tensor:
    """Interpolate (..., 3) values, for 300 Hz, 1 kHz and 3 kHz, over log frequency to (..., F)."""
    knots = [hertz * frame_length(bins) / SAMPLE_RATE for hertz in _KNOTS]
    logs = (torch.arange(bins, dtype=values.dtype, device=values.device) + 1e-3).log()
    rises = [((logs - log(low)) / log(high / low)).clamp(0, 1) for low, high in pairwise(knots)]
    return values[..., :1] + values.diff() @ torch.stack(rises)


def cue_weights(cues: Tensor, bins: int = BINS) -> SimpleNamespace:
    """Spread a `cue_table` over the bins, as an (F, 1) attribute for each cue."""
    curves = between_knots(cues.log(), bins).exp()[..., None]
    return SimpleNamespace(**dict(zip(DEFAULT_CUES, curves, strict=True)))


def _nearby(name: str, values: Tensor, statistics: BlockStatistics) -> Tensor:
    """Return the mean over the neighbouring bins and frames."""
    return statistics.smooth_time(name, statistics.smooth_frequency(values, _NEARBY_HERTZ))


def sensor_reliability(spectra: Tensor, statistics: BlockStatistics) -> Reliability:
    """Measure the noise floors and the coherence, and from that whether the sensor works."""
    powers = power(spectra)
    smoothed = statistics.smooth_time("powers", powers, _FLOOR_SECONDS)
    smoothed = statistics.smooth_frequency(smoothed, _BAND_HERTZ) + _TINY
    floor = statistics.minimum("floor", smoothed)

    # Levelling the frames keeps a gust from outweighing the speech around it.
    levelled = spectra * (statistics.smooth_frequency(powers, _LEVELLING_HERTZ) + _TINY).rsqrt()
    voiced = smoothed[:, 1] / (smoothed[:, 1] + _VOICED_RATIO * floor[:, 1]) * statistics.present
    cross = levelled[:, 0] * levelled[:, 1].conj()
    moments = torch.stack([cross.real, cross.imag, *power(levelled).unbind(1)], 1) * voiced[:, None]
    real, imaginary, acoustic, contact = statistics.window("moments", moments).unbind(1)
    shared = real**2 + imaginary**2
    by_chance = statistics.window("chance", power(cross) * voiced**2, order=2)
    coherence = (shared - by_chance) / (acoustic * contact + _TINY)
    coherence = statistics.smooth_frequency(coherence, _BAND_HERTZ).clamp(0.01, 0.99)

    voice_bins = frequency_band(VOICE_BAND, spectra.shape[-2])
    evidence = (shared / (by_chance + _TINY))[:, voice_bins].mean(1, keepdim=True)
    return Reliability(floor, coherence, 1 - 1 / (1 + (evidence / _RELIABLE_EVIDENCE) ** 6))


def _wind_variance(
    leftover: Tensor,
    speech: Tensor,
    floor: Tensor,
    statistics: BlockStatistics,
    level: Tensor,
    weights: SimpleNamespace,
) -> tuple[Tensor, Tensor]:
    """From (batch, F, T) powers, return vₐ and the probability of any wind, (batch, 1, T)."""
    # Wind shows in the low band: in the pauses, or as a gust that the speech cannot explain.
    wind_bins = frequency_band(WIND_BAND, floor.shape[-2])
    unexplained = (leftover - weights.gust_margin * speech)[:, wind_bins].mean(1, keepdim=True)
    unexplained = statistics.smooth_time("gust", unexplained, _GUST_SECONDS).relu()
    gust = _GUST_SHARE * unexplained / level**2
    rumble = floor[:, wind_bins].mean(1, keepdim=True) / level**2
    wind = (
        weights.wind_nearby * _nearby("leftover", leftover, statistics)
        + weights.wind_broad * statistics.smooth_frequency(leftover, _BROAD_HERTZ)
        + weights.wind_floor * floor
    )
    ceiling = weights.wind_ceiling * floor * (1 + gust / rumble)
    wind = rumble / (rumble + weights.severity) / (1 / wind + 1 / ceiling) + _TINY
    return wind, 1 - 1 / (1 + ((rumble + gust) / _CALM) ** 3)


def wiener_filter(
    spectra: Tensor,
    speech: Tensor,
    rtf: Tensor,
    reliability: Reliability,
    statistics: BlockStatistics,
    level: Tensor,
    weights: SimpleNamespace,
) -> Tensor:
    """Return the filtered speech, (batch, F, T). Where there is no wind, it is the input.

    Args:
        speech: the dictionaries', (batch, F, T); where the sensor is dead, from the other channel
        rtf: H, (batch, F, T or 1)
        level: the coding level of the acoustic channel
        weights: from `cue_weights`
    """
    acoustic, contact = spectra.unbind(1)
    acoustic_power, contact_power = power(spectra).unbind(1)
    wind_floor, sensor_floor = reliability.floor.unbind(1)

    voice_bins = frequency_band(VOICE_BAND, spectra.shape[-2])
    voice_power = contact_power[:, voice_bins].sum(1, keepdim=True)
    sensor_snr = voice_power / sensor_floor[:, voice_bins].sum(1, keepdim=True)
    sensor_snr = statistics.smooth_time("voice", sensor_snr) + _TINY
    activity = sensor_snr / (sensor_snr + weights.voice_margin)
    activity = activity ** (weights.voice_power * reliability.contact)

    # The sensor's signal and floor, as the microphone would hear them.
    inverse_rtf = rtf.conj() / (power(rtf) + 1e-4)
    predicted = inverse_rtf * contact
    predicted_floor = power(inverse_rtf) * sensor_floor

    def combine(name: str, speech: Tensor, variance: Tensor, wind: Tensor) -> Tensor:
        variance = variance * activity + _LEAST_SNR * wind
        sensor_error = (
            weights.contact_error * _nearby(name, power(predicted - speech), statistics)
            + weights.contact_mismatch * variance * (1 / reliability.coherence - 1)
            + weights.contact_floor * predicted_floor
        )
        sensor_weight = reliability.contact * wind / (sensor_error + _TINY)
        return (acoustic + sensor_weight * predicted) / (1 + wind / variance + sensor_weight)

    coded = power(speech)
    wind, wind_presence = _wind_variance(
        power(acoustic - speech), coded, wind_floor, statistics, level, weights
    )
    noisy = statistics.smooth_time("noisy", acoustic_power)
    excess = (noisy - weights.excess_margin * wind).relu()
    coded = statistics.smooth_time("coded", coded)
    variance = weights.speech_nearby * coded + weights.speech_excess * excess
    speech = combine("first", speech, variance, wind)

    # The first result has detail that the sparse code dropped, and sharpens both variances.
    kept = statistics.smooth_time("kept", power(speech))
    removed = statistics.smooth_frequency(power(acoustic - speech), _BAND_HERTZ)
    variance = weights.speech_kept * variance + weights.speech_refined * kept
    wind = weights.wind_kept * wind + weights.wind_refined * removed
    return acoustic + wind_presence * (combine("second", speech, variance, wind) - acoustic)
