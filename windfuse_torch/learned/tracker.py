"""Recursive estimates of the level and of the RTF, and the features that they give the network.

With A the acoustic and B the contact spectrum, the inverse RTF of a bin is a weighted regression,

    G = ⟨w A B*⟩ / ⟨w |B|²⟩,

where ⟨·⟩ is an exponential average over frames, and w is the sensor's voice activity over the noise
power in A. G·B predicts the acoustic speech.

Complex values are real pairs on the second-last axis, so that the step exports to ONNX.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from windfuse_torch.dsp.running import frame_decay, running_mean, running_peak
from windfuse_torch.dsp.spectral import BINS, triangular_bands
from windfuse_torch.learned.harmonics import Harmonics
from windfuse_torch.sparse.products import times, times_conjugate

LOW_BINS = 64  # Contact sensors are rarely coherent with the microphone above 2 kHz.
BANDS = 96
FEATURES = 24
PREDICTIONS = 3
VOICE_BINS = slice(4, 28)  # 125 to 875 Hz.

LEVEL_DECAY = frame_decay(0.8)
FAST_DECAY = frame_decay(0.3)
SLOW_DECAY = frame_decay(1.6)
TINY = 1e-18  # Keeps running averages from becoming denormal numbers.
SILENT = 1e-8  # An amplitude under this is digital silence.
FLOOR = 1e-7  # Of a power, against the level: the features span 70 dB.
LOG_SCALE = 0.2  # Brings log powers to about unit size.
PEAK_FALL = 2**-10  # Per frame, in log power: 16 dB a minute.
PEAK_OFFSET = 100.0  # Keeps a log power positive, so that a state of zeros means "nothing yet".
_SOFTEST = 2.5  # In log power: 11 dB.
_BURST_FRAMES = 4
_BURST_SIZE = 20.0  # Times the amplitude before it and after it.
_STEEPEST_ONSET = 100.0  # Of speech in a sensor, times its mean amplitude.


class TrackerState(NamedTuple):
    """The running averages after the last frame."""

    levels: Tensor  # (batch, 1, channel, 2 + BANDS): weight, amplitude, log band powers
    fast: Tensor  # (batch, 1, 3, LOW_BINS): Re and Im of A B*, then |B|²
    slow: Tensor  # (batch, 1, 4, LOW_BINS): the same, then |A|²
    phases: Tensor  # (batch, 1, channel, 2, LOW_BINS): the last frame's unit phasors
    pauses: Tensor  # (batch, 1, channel, 1 + BANDS): weight, log band powers between words
    loudest: Tensor  # (batch, 1, channel, BANDS): the peak of the mean log band powers
    amplitudes: Tensor  # (batch, 2 * _BURST_FRAMES, channel, 1): those of the last frames


def band_weights() -> Tensor:
    """Return (BANDS, 257) weights: single bins up to 2 kHz, then ever wider bands."""
    spacing = torch.linspace(0, 1, BANDS - LOW_BINS, dtype=torch.float64)
    upper = LOW_BINS * ((BINS - 5) / LOW_BINS) ** spacing
    return triangular_bands(torch.cat([torch.arange(LOW_BINS), upper])).float()


def pair_power(pairs: Tensor) -> Tensor:
    """Map real pairs, (..., 2, bins), to their squared magnitude, (..., 1, bins)."""
    return (pairs * pairs).sum(-2, keepdim=True)


class Tracker(nn.Module):
    """Predicts the acoustic speech from the contact channel, by running regressions.

    The fast one follows a sensor that moves. Its residual shows where the wind is weak, and
    so weights the slow one, which is the more accurate. The broad one pools the slow one's
    neighbouring bins, and so is the first to be right after a start or in a gale.
    """

    pooling: Tensor
    blur: Tensor
    audible: Tensor
    hop_phase: Tensor
    recency: Tensor

    def __init__(self) -> None:
        super().__init__()
        bands = band_weights()
        bins = torch.arange(LOW_BINS)
        blur = (3.0 - (bins[:, None] - bins).abs()).clamp(min=0)
        constants = {
            "pooling": (bands / bands.sum(1, keepdim=True)).T.contiguous(),
            "blur": blur / blur.sum(0),
            "audible": (torch.arange(BANDS) >= 3)[:, None] / BANDS,
            # Half a frame turns bin k by k times pi.
            "hop_phase": 1.0 - 2 * (bins % 2),
            "recency": (1 - LEVEL_DECAY) * LEVEL_DECAY ** torch.arange(_BURST_FRAMES).flip(0),
        }
        for name, value in constants.items():
            self.register_buffer(name, value, persistent=False)
        self.harmonics = Harmonics(LOW_BINS)

    def initial_state(self, batch: int) -> TrackerState:
        """Return the state before the first frame: all zeros."""
        shapes = (2, 2 + BANDS), (3, LOW_BINS), (4, LOW_BINS), (2, 2, LOW_BINS)
        memories = (2, 1 + BANDS), (2, BANDS)
        means = [self.blur.new_zeros(batch, 1, *each) for each in shapes + memories]
        return TrackerState._make([*means, self.blur.new_zeros(batch, 2 * _BURST_FRAMES, 2, 1)])

    def primed_state(self, spectra: Tensor) -> TrackerState:
        """Return a state that knows the opening frames, by running backwards over them."""
        fresh = self.initial_state(len(spectra))
        return self.forward(spectra.flip(1), fresh)[2]._replace(phases=fresh.phases)

    def forward(
        self,
        spectra: Tensor,
        state: TrackerState,
        wearer: Tensor | float = 0.0,
        gate: Tensor | None = None,
    ) -> tuple[Tensor, Tensor, TrackerState]:
        """Advance over `spectra`, (batch, T, channel, 2, 257).

        Args:
            wearer: 1 to keep the wearer alone, 0 to keep all voices; a number or (batch, 1, 1, 1)
            gate: (batch, T, 1, 1); where it is 0, the results are as if there were no sensor.
                To silence the sensor instead would look like a pause.

        Returns:
            features (batch, T, BANDS, FEATURES), the slow, fast and broad prediction
            (batch, T, PREDICTIONS, 2, LOW_BINS), and the next state
        """
        powers = pair_power(spectra).squeeze(-2) @ self.pooling
        amplitude = (powers @ self.audible + TINY).sqrt()
        # Digital silence says nothing about the level, so it must not drag the averages down.
        alive = (amplitude > SILENT).to(powers.dtype) + 1e-9
        logs = (powers + FLOOR * amplitude * amplitude).log()
        amplitudes = torch.cat([state.amplitudes, alive * amplitude], dim=1)
        observed = torch.cat([alive, _without_bursts(amplitudes), alive * logs], dim=-1)
        levels = running_mean(observed, state.levels, LEVEL_DECAY)
        means = levels[..., 1:] / levels[..., :1]
        # The frames that cannot be tested for a burst yet count as they are.
        newest = amplitudes[:, _BURST_FRAMES + 1 :].unfold(1, _BURST_FRAMES, 1) * self.recency
        settled = LEVEL_DECAY**_BURST_FRAMES * means[..., :1]
        level = (settled + newest.sum(-1) / levels[..., :1]).square()
        contrast = (logs - means[..., 1:]).clamp(-15, 15)

        low = spectra[..., :LOW_BINS]
        low_power = powers[..., :LOW_BINS]
        acoustic, contact = low.unbind(2)
        acoustic_power, contact_power = low_power[:, :, :1], low_power[:, :, 1:]
        moments = torch.cat([times_conjugate(acoustic, contact), contact_power], dim=2)
        acoustic_level = level[:, :, :1]
        voiced = (contrast[:, :, 1:, :LOW_BINS] - 1).sigmoid() * (alive[:, :, :1] - 1e-9)
        # One burst in the sensor would outweigh seconds of speech in the regressions.
        jump = (amplitude / (settled + SILENT) * (levels[..., :1] > 0.2).to(level.dtype))[:, :, 1:]
        voiced = voiced * (2 - jump * (1 / _STEEPEST_ONSET)).clamp(0, 1)
        nearby = acoustic_power @ self.blur + 1e-4 * acoustic_level + TINY

        fast = running_mean(moments * (voiced / nearby) + TINY, state.fast, FAST_DECAY)
        fast_speech = times(fast[:, :, :2] / (fast[:, :, 2:] + 1e-14), contact)
        wind = pair_power(acoustic - fast_speech) @ self.blur + 0.03 * nearby
        weighted = torch.cat([moments, acoustic_power], dim=2) * (voiced / wind) + TINY
        slow = running_mean(weighted, state.slow, SLOW_DECAY)
        inverse_rtf = slow[:, :, :2] / (slow[:, :, 2:3] + 1e-14)
        slow_speech = times(inverse_rtf, contact)
        coherence = (inverse_rtf * slow[:, :, :2]).sum(2, keepdim=True) / (slow[:, :, 3:] + 1e-9)

        broad = slow[:, :, :3] @ self.blur
        broad_speech = times(broad[:, :, :2] / (broad[:, :, 2:] + 1e-14), contact)

        excess, pauses = _excess_over_pauses(logs, contrast, alive, state.pauses)
        peak_drop, loudest = _drop_from_peak(levels, means[..., 1:], state.loudest)
        if gate is not None:
            both = pad(gate, (0, 0, 1, 0), value=1.0)
            powers, logs, contrast, excess = (both * x for x in (powers, logs, contrast, excess))
            slow_speech, fast_speech, broad_speech, coherence, peak_drop = (
                gate * x for x in (slow_speech, fast_speech, broad_speech, coherence, peak_drop)
            )
            low = low * both.unsqueeze(-1)

        estimates = torch.stack([slow_speech, fast_speech, broad_speech, acoustic - slow_speech], 2)
        estimate_power = pair_power(estimates)
        sizes = LOG_SCALE * (estimate_power.squeeze(-2) / acoustic_level + FLOOR).log() + 0.6
        phases = low * (low_power + 1e-9 * level + TINY).rsqrt().unsqueeze(-2)
        earlier = torch.cat([state.phases, phases[:, :-1]], dim=1) * self.hop_phase
        predictions = estimates[:, :, :PREDICTIONS]
        predicted_phases = predictions * (estimate_power[:, :, :PREDICTIONS] + TINY).rsqrt()
        agreement = times_conjugate(phases[:, :, :1], predicted_phases).flatten(2, 3)
        # Model format 1 has the first 16 features, so their order is fixed.
        low_features = [
            sizes[:, :, :2],
            sizes[:, :, 3:],
            agreement[:, :, :4],
            times_conjugate(phases, earlier).flatten(2, 3),
            2 * coherence,
            sizes[:, :, 2:3],
            agreement[:, :, 4:],
            self.harmonics(logs[..., :LOW_BINS], excess[..., :LOW_BINS]),
        ]
        features = [
            LOG_SCALE * (powers / level + FLOOR).log() + 0.6,
            1.5 * LOG_SCALE * contrast,
            pad(torch.cat(low_features, dim=2), (0, BANDS - LOW_BINS)),
            1.5 * LOG_SCALE * excess,
            wearer * peak_drop,
        ]
        tracked = levels, fast, slow, phases, pauses, loudest
        following = [*(part[:, -1:] for part in tracked), amplitudes[:, -2 * _BURST_FRAMES :]]
        return torch.cat(features, dim=2).mT, predictions, TrackerState._make(following)


def _without_bursts(amplitudes: Tensor) -> Tensor:
    """Return each amplitude `_BURST_FRAMES` late, when it is known whether it lasted.

    A crack far over the level would otherwise hold the mean up for seconds.
    """
    span = _BURST_FRAMES
    around = amplitudes[:, : -2 * span].maximum(amplitudes[:, 2 * span :])
    tested = amplitudes[:, span:-span]
    burst = (tested > _BURST_SIZE * around).to(tested.dtype)
    return (1 - burst) * tested + burst * around


def _excess_over_pauses(
    logs: Tensor, contrast: Tensor, alive: Tensor, state: Tensor
) -> tuple[Tensor, Tensor]:
    """Return how far each band lies over its level in the pauses, which the sensor marks."""
    quiet = (-2 * contrast[:, :, 1:, VOICE_BINS].mean(-1, keepdim=True)).sigmoid() + 0.02
    weight = quiet * alive
    pauses = running_mean(torch.cat([weight, weight * logs], dim=-1), state, LEVEL_DECAY)
    return (logs - pauses[..., 1:] / pauses[..., :1]).clamp(-15, 15), pauses


def _drop_from_peak(levels: Tensor, mean_logs: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
    """Return how far the sensor lies under its loudest of the last minutes; 0 if never heard.

    Every other feature forgets the level within seconds. In a long pause, only this one tells
    another voice that leaks into the sensor from the wearer's. When the wearer goes on softly, the
    microphone falls as far as the sensor, so that much does not count.
    """
    weight = levels[..., :1]
    present = mean_logs + PEAK_OFFSET
    # A mean of few frames may be a click, and is marked down.
    loudest = running_peak((present + 2 * weight.log()).relu(), state, PEAK_FALL)
    heard = (loudest[:, :, 1:].amax(-1, keepdim=True) > 10).to(loudest.dtype)
    in_air, in_sensor = (loudest - present).split(1, dim=2)
    alike = (1.3 - (in_sensor - in_air)[..., VOICE_BINS].mean(-1, keepdim=True)).clamp(0, 1)
    under = in_sensor - alike * in_air.clamp(0.0, _SOFTEST)
    return heard * (1 + 0.5 * under.clamp(0, 8)), loudest
