"""The loss of our own training.

For the spectrum Ŝ of an estimate and S of its target, at the level where the speech has unit RMS,

    loss = mean over the items of √(0.02 + E + Σ wₖ Eₖ).

The root keeps a hopeless gale from outweighing the small faults of an easy scene. E is the error
of the spectra compressed to Sᶜ = |S|^0.3 e^(i arg S), as in Braun and Tashev (2021):

    E = mean(0.7 (|Sᶜ| − |Ŝᶜ|)² + 0.3 |Sᶜ − Ŝᶜ|²).

The further terms Eₖ each have the name of their weight wₖ:

    lost_speech   mean(max(0, |Sᶜ| − |Ŝᶜ|)²), so that lost speech counts more than noise
    disturbance   a differentiable approximation of what PESQ subtracts (perceptual.py)
    envelope      one of 1 − STOI
    colour        the log error of the long-term spectrum
    recogniser    the distance between the features of Whisper's first layers (recogniser.py)
    pauses        the log of the power in excess of the target's where nobody speaks, which fades
                  out for an estimate whose SNR is under 15 dB
    snr           log(1 + mean((ŝ − s)²) / 0.001), which is −SNR, with a soft limit at 30 dB

Those from `disturbance` to `recogniser` are left out for an item that has no speech.
"""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from numbers import Real
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool2d, max_pool1d

from windfuse_torch.dsp.spectral import FRAME, SAMPLE_RATE, istft, power, stft
from windfuse_torch.errors import WindFuseError
from windfuse_torch.modes import without_autocast
from windfuse_torch.nn.perceptual import ColourError, Disturbance, EnvelopeError
from windfuse_torch.nn.recogniser import Recogniser
from windfuse_torch.streaming.inputs import check_lengths

_COMPRESSION = 0.3
_COMPLEX_SHARE = 0.3
_ROOT_OFFSET = 0.02  # It bounds the root's slope for a perfect estimate.
# Powers, relative to that of the speech.
_UNIT_POWER = FRAME / 2  # In a bin, of a signal with unit RMS.
_BIN_FLOOR = 1e-6
_LEAST_SPEECH = 0.01  # A target 20 dB down counts as having no speech.
_LEAST_ERROR = 1e-3
_EASY_ERROR = 0.03  # An SNR of 15 dB after enhancement.
_PAUSE_POWER = 3e-4  # 35 dB down.
_INAUDIBLE = 1e-5  # 50 dB down.
_PAUSE_MARGIN = 6  # Frames: about 100 ms.
# The noise that a target keeps.
_RESIDUAL_SPAN = 9  # Frames and bins.
_RESIDUAL_FLATTENING = 0.35  # 0.5 would make it white and steady.
_MILD_NOISE = 0.8  # Of the speech's RMS. Noise at this level counts as half mild.
_MILD_REDUCTION = 0.5
_RESIDUAL_CORNER = 500  # Hertz. Above it, a mild noise's power falls by 3 dB an octave.
_LARGEST_RESIDUAL = 0.04  # Of the noise's RMS.
_SILENT_TARGET = 0.01  # Of the noisy signal's RMS.


@dataclass(frozen=True)
class LossWeights:
    """The weights as a config holds them. A training that has no use for a term leaves it out."""

    lost_speech: float
    disturbance: float
    envelope: float
    snr: float
    teacher: float = 1.0  # Of the spectral error from a teacher's output, where there is one.
    colour: float = 0.0
    recogniser: float = 0.0
    pauses: float = 0.0
    residual: float = 0.0  # Not a weight: the `size` of `with_residual`.


class SpeechLoss(nn.Module):
    """Compares enhanced speech with its clean target, as waveforms at 16 kHz of any level.

    The arguments weigh the terms that this module's docstring defines. Their defaults trained the
    shipped network, but for the last two, which need more than the two waveforms.

    >>> clean = torch.randn(4, 16_000)
    >>> loss = SpeechLoss()
    >>> bool(loss(clean + 0.1 * torch.randn(4, 16_000), clean) < loss(0.5 * clean, clean))
    True

    Args:
        recogniser: above 0, it needs the extra `asr`, and downloads `openai/whisper-tiny`
        residual: above 0, the target keeps noise at up to this share of its RMS, which covers the
            holes that a filter leaves; each call then needs `noisy`
    """

    def __init__(
        self,
        *,
        lost_speech: float = 1.5,
        disturbance: float = 3.8,
        envelope: float = 15.0,
        colour: float = 0.75,
        pauses: float = 0.4,
        snr: float = 0.8,
        recogniser: float = 0.0,
        residual: float = 0.0,
    ) -> None:
        super().__init__()
        self.weights = LossWeights(
            lost_speech=lost_speech,
            disturbance=disturbance,
            envelope=envelope,
            snr=snr,
            colour=colour,
            recogniser=recogniser,
            pauses=pauses,
            residual=residual,
        )
        for name, value in asdict(self.weights).items():
            if not (isinstance(value, Real) and 0 <= float(value) < math.inf):
                raise WindFuseError(f"{name} must be a number from 0 up, got {value!r}")
        self.disturbance = Disturbance()
        self.envelope = EnvelopeError()
        self.colour = ColourError()
        self.recogniser = Recogniser() if recogniser else None

    @classmethod
    def from_weights(cls, weights: LossWeights) -> "SpeechLoss":
        """Return the loss that a training's config describes."""
        loss = cls(**{name: value for name, value in asdict(weights).items() if name != "teacher"})
        loss.weights = weights
        return loss

    def extra_repr(self) -> str:
        weights = asdict(self.weights).items()
        return ", ".join(f"{name}={value}" for name, value in weights if name != "teacher")

    def forward(
        self,
        estimate: Tensor,
        clean: Tensor,
        noisy: Tensor | None = None,
        *,
        lengths: Tensor | Sequence[int] | None = None,
    ) -> Tensor:
        """Return the mean loss of the items, as a scalar.

        Each item is scaled so that its target has unit RMS. A silent target has no level, so its
        item is scaled by `noisy`, or without that is taken as it is.

        Args:
            estimate: (..., time)
            clean: the target, (..., time)
            noisy: the microphone's signal that the estimate was made from, (..., time)
            lengths: (...), the samples of each item of a padded batch; the rest is ignored
        """
        signals = {"estimate": estimate, "clean": clean}
        if noisy is not None:
            signals["noisy"] = noisy
        elif self.weights.residual:
            raise WindFuseError("a loss with residual needs noisy, the microphone's signal")
        _check_waveforms(signals)
        dtype = torch.float64 if estimate.dtype == torch.float64 else torch.float32
        rows = [each.reshape(-1, each.shape[-1]).to(dtype) for each in signals.values()]
        total = []
        with without_autocast(estimate.device):
            for length, items in _by_length(lengths, estimate.shape).items():
                total.append(self._from_waveforms(*(each[items, :length] for each in rows)))
        return torch.cat(total).mean()

    def _from_waveforms(
        self, estimate: Tensor, clean: Tensor, noisy: Tensor | None = None
    ) -> Tensor:
        """Map (batch, time) waveforms to the (batch,) losses."""
        level = _level(clean, noisy)
        estimate = estimate / level
        target = stft(clean / level).mT
        if noisy is not None and self.weights.residual:
            target = with_residual(target, stft(noisy / level).mT, self.weights.residual)
        distance: Tensor | float = 0.0
        if self.recogniser is not None:
            recogniser = self.recogniser.to(estimate.device)
            features = recogniser(istft(target.mT, estimate.shape[-1]))
            distance = recogniser.distance(estimate, features)
        return self.from_spectra(stft(estimate).mT, target, distance=distance)

    def from_spectra(
        self,
        estimate: Tensor,
        target: Tensor,
        teacher: Tensor | None = None,
        distance: Tensor | float = 0.0,
    ) -> Tensor:
        """Map complex (batch, T, 257) spectra, of speech at unit RMS, to the (batch,) losses.

        Args:
            teacher: another model's output, which is a second target for E and `lost_speech`
            distance: (batch,), from `recogniser`
        """
        weights = self.weights
        estimate_power = power(estimate) + _BIN_FLOOR
        target_power = power(target) + _BIN_FLOOR
        error_power = power(estimate - target).mean((1, 2)) / _UNIT_POWER
        has_speech = target_power.mean((1, 2)) > _LEAST_SPEECH * _UNIT_POWER
        # In strong wind a pause cannot be told from faint speech, and silencing it costs STOI.
        easy = 1 / (1 + (error_power.detach() / _EASY_ERROR).square())
        total = (
            self._compressed_error(estimate, target, estimate_power, target_power)
            + weights.disturbance * has_speech * self.disturbance(estimate_power, target_power)
            + weights.colour * has_speech * self.colour(estimate_power, target_power)
            + weights.envelope * has_speech * self.envelope(estimate_power, target_power)
            + weights.recogniser * has_speech * distance
            + weights.pauses * easy * _excess_in_pauses(estimate_power, target_power)
            + weights.snr * (1 + error_power / _LEAST_ERROR).log()
        )
        if teacher is not None:
            teacher_power = power(teacher) + _BIN_FLOOR
            error = self._compressed_error(estimate, teacher, estimate_power, teacher_power)
            total = total + weights.teacher * error
        losses: Tensor = (total + _ROOT_OFFSET).sqrt()
        return losses

    def _compressed_error(
        self, estimate: Tensor, target: Tensor, estimate_power: Tensor, target_power: Tensor
    ) -> Tensor:
        """Return E and the weighted `lost_speech`, (batch,)."""
        estimate_log, target_log = estimate_power.log(), target_power.log()
        estimate_size = (_COMPRESSION / 2 * estimate_log).exp()
        target_size = (_COMPRESSION / 2 * target_log).exp()
        inner = estimate.real * target.real + estimate.imag * target.imag
        phase_error = 1 - (inner + _BIN_FLOOR) * (-0.5 * (estimate_log + target_log)).exp()
        shortfall = target_size - estimate_size
        # |a − b|² = (|a| − |b|)² + 2 |a| |b| (1 − cos φ)
        error = shortfall.square() + 2 * _COMPLEX_SHARE * estimate_size * target_size * phase_error
        return (error + self.weights.lost_speech * shortfall.relu().square()).mean((1, 2))


def _excess_in_pauses(estimate: Tensor, target: Tensor) -> Tensor:
    """Map (batch, T, 257) powers to `pauses`. A margin keeps it from eroding the ends of words."""
    estimate, target = (powers.mean(-1) / _UNIT_POWER for powers in (estimate, target))
    nearby = max_pool1d(target, 2 * _PAUSE_MARGIN + 1, 1, _PAUSE_MARGIN)
    excess = ((estimate + _INAUDIBLE) / (target + _INAUDIBLE)).log().relu()
    return (excess * (nearby < _PAUSE_POWER)).mean(1)


def with_residual(clean: Tensor, noisy: Tensor, size: float) -> Tensor:
    """Return a target that keeps some of the noise, evened out, at up to `size` times the speech.

    A network that aims at silence leaves holes and chirps, which this covers. Mild noise leaves
    few, and there the cover itself would be heard as hiss, so it is fainter and has less treble.
    All three spectra are complex (batch, T, 257).
    """

    def level(spectra: Tensor) -> Tensor:
        return power(spectra).mean((1, 2), keepdim=True).sqrt()

    noise = noisy - clean
    mild = 1 / (1 + (level(noise) / (_MILD_NOISE * level(clean) + 1e-9)).square())
    hertz = torch.fft.rfftfreq(FRAME, 1 / SAMPLE_RATE, device=noise.device)
    tilt = (1 + (hertz / _RESIDUAL_CORNER).square()) ** (-0.25 * mild)
    nearby = avg_pool2d(power(noise), _RESIDUAL_SPAN, 1, _RESIDUAL_SPAN // 2)
    even = noise * tilt * (nearby + _BIN_FLOOR) ** -_RESIDUAL_FLATTENING
    share = size * (1 - _MILD_REDUCTION * mild)
    wanted = torch.minimum(share * level(clean), _LARGEST_RESIDUAL * level(noise))
    return clean + even * wanted / (level(even) + 1e-9)


def _level(clean: Tensor, noisy: Tensor | None) -> Tensor:
    """Return the (batch, 1) RMS that each item is divided by."""
    level = clean.detach().square().mean(-1, keepdim=True).sqrt()
    if noisy is not None:
        noisy_level = noisy.detach().square().mean(-1, keepdim=True).sqrt()
        level = torch.where(level < _SILENT_TARGET * noisy_level, noisy_level, level)
    return torch.where(level > 1e-10, level, 1.0)


def _check_waveforms(signals: dict[str, Tensor]) -> None:
    for name, signal in signals.items():
        if not isinstance(signal, Tensor):
            raise WindFuseError(f"{name} must be a tensor, got {type(signal).__name__}")
        if not (signal.is_floating_point() and signal.ndim and signal.numel()):
            got = f"{signal.dtype} {tuple(signal.shape)}"
            raise WindFuseError(f"{name} must be a real waveform, (..., time), got {got}")
    for quality in ("shape", "device"):
        found = {name: getattr(signal, quality) for name, signal in signals.items()}
        if len(set(found.values())) > 1:
            got = ", ".join(f"{name} {value}" for name, value in found.items())
            raise WindFuseError(f"the waveforms must have one {quality}, got {got}")


def _by_length(
    lengths: Tensor | Sequence[int] | None, shape: torch.Size
) -> dict[int, list[int] | slice]:
    """Return, for each length, the numbers of the items that have it. Empty ones have no loss."""
    if lengths is None:
        return {shape[-1]: slice(None)}
    groups: dict[int, Any] = {}
    for index, length in enumerate(check_lengths(lengths, shape)):
        if length:
            groups.setdefault(length, []).append(index)
    if not groups:
        raise WindFuseError("lengths are all 0, so there is nothing to compare")
    return groups
