"""`LearnedFilter` for one frame of one CPU stream, in NumPy.

On arrays this small the cost is the overhead of each call, and NumPy's is a fraction of
torch's. `LearnedFilter` is the definition, and the tests hold this file to it.
"""

import numpy as np
import torch
from numpy.lib.stride_tricks import as_strided

from windfuse_torch.learned import harmonics
from windfuse_torch.learned import tracker as definition
from windfuse_torch.learned.filter import FilterState, LearnedFilter
from windfuse_torch.learned.network import BandConv
from windfuse_torch.learned.tracker import BANDS, FEATURES, FLOOR, LOG_SCALE, LOW_BINS, TINY

Array = np.ndarray


def _array(tensor: torch.Tensor) -> Array:
    return tensor.detach().numpy()


def _complex(pairs: torch.Tensor) -> Array:
    return _array(torch.complex(*pairs.unbind(-2)))


def _pairs(values: Array) -> Array:
    return np.stack([values.real, values.imag], axis=-2)


def _power(values: Array) -> Array:
    return np.square(np.abs(values))


def _clamp(values: Array, low: float, high: float) -> Array:
    return np.minimum(np.maximum(values, low), high)


def _averaged(previous: Array, values: Array, decay: float) -> Array:
    return values + decay * (previous - values)


def _sigmoid(values: Array) -> Array:
    return 0.5 + 0.5 * np.tanh(0.5 * values)


class _Conv:
    """Keeps its last inputs in a padded buffer, whose windows are a fixed view."""

    def __init__(self, layer: BandConv, bands: int, earlier: torch.Tensor | None = None) -> None:
        channels = layer.weight.shape[1] // (layer.frames * layer.span)
        padded = np.zeros((layer.frames, bands + 2, channels), np.float32)
        frame, band, item = padded.strides
        shape = bands // layer.stride, layer.frames, layer.span * channels
        self.windows = as_strided(padded, shape, (band * layer.stride, frame, item))
        self.inputs, self.remembers = padded[:, 1:-1], earlier is not None
        self.weight, self.bias = _array(layer.weight).T.copy(), _array(layer.bias)
        if earlier is not None:
            self.inputs[-1] = _array(earlier)[0, 0]

    def __call__(self, values: Array) -> Array:
        if self.remembers:
            self.inputs[0] = self.inputs[1]
        self.inputs[-1] = values
        result: Array = self.windows.reshape(len(self.windows), -1) @ self.weight
        result += self.bias
        return result


class _Gru:
    def __init__(self, layer: torch.nn.GRU, hidden: torch.Tensor) -> None:
        self.new, self.old, self.new_bias, self.old_bias = map(_array, layer.parameters())
        self.hidden, self.size = _array(hidden)[0], layer.hidden_size

    def __call__(self, values: Array) -> Array:
        """Map (size,) or (sequences, size) values to a state of the same rank."""
        size, hidden = self.size, self.hidden.reshape(*values.shape[:-1], -1)
        new, old = values @ self.new.T + self.new_bias, hidden @ self.old.T + self.old_bias
        gates = _sigmoid(new[..., : 2 * size] + old[..., : 2 * size])
        candidate = np.tanh(new[..., 2 * size :] + gates[..., :size] * old[..., 2 * size :])
        self.hidden = candidate + gates[..., size:] * (hidden - candidate)
        return self.hidden


class SingleFrameFilter:
    def __init__(self, model: LearnedFilter, state: FilterState, wearer: float) -> None:
        network, tracker = model.network, model.tracker
        self.template, self.spread, self.wearer = state, _array(model.spread), wearer
        self.pooling, self.blur = _array(tracker.pooling), _array(tracker.blur)
        self.audible, self.hop_phase = _array(tracker.audible), _array(tracker.hop_phase)
        self.combs, self.envelope = map(_array, tracker.harmonics.buffers())
        self.weights = {name: _array(value) for name, value in network.named_parameters()}
        self.convs = [
            _Conv(network.encode_fine, BANDS, state.network.features),
            _Conv(network.encode_middle, BANDS),
            _Conv(network.encode_coarse, BANDS // 2, state.network.middle),
            _Conv(network.decode_coarse, BANDS // 4, state.network.waist),
            _Conv(network.decode_middle, BANDS // 2),
            _Conv(network.decode_fine, BANDS),
        ]
        self.levels, self.fast, self.slow = (_array(part)[0, 0] for part in state.tracker[:3])
        self.phases = _complex(state.tracker.phases)[0, 0]
        self.pauses, self.loudest = (_array(part)[0, 0] for part in state.tracker[4:])
        self.recurrence = _Gru(network.recurrence, state.network.hidden)
        self.second = _Gru(network.second.recurrence, state.network.second)
        self.bands = _Gru(network.bands.recurrence, state.network.bands)
        self.before, self.now = _complex(state.delay.acoustic)[0]
        self.predictions = _complex(state.delay.predictions)[0, 0]
        self.features = np.zeros((FEATURES, BANDS), np.float32)

    def state(self) -> FilterState:
        remembered = [conv.inputs[-1] for conv in self.convs if conv.remembers]
        tracked = self.levels, self.fast, self.slow, _pairs(self.phases), self.pauses, self.loudest
        hidden = self.recurrence.hidden, self.second.hidden, self.bands.hidden
        delayed = _pairs(np.stack([self.before, self.now])), _pairs(self.predictions)
        values = *tracked, *remembered, *hidden, *delayed
        return self.template.refilled(map(torch.tensor, values))

    def __call__(self, spectra: Array) -> Array:
        """Map complex (channel, 257) to the (257,) speech of the frame before."""
        predictions = self._track(spectra)
        gains = self._predict(self.features.T)
        gates = _sigmoid(gains[:, :2].T)
        own, before, ahead, slow, fast, broad = gains[:LOW_BINS, 2:].view(np.complex64).T
        neighbours = before * self.before[:LOW_BINS] + ahead * spectra[0, :LOW_BINS]
        heard = (1 + own) * self.now[:LOW_BINS] + self.hop_phase * neighbours
        felt = (
            (1 + slow) * self.predictions[0]
            + fast * self.predictions[1]
            + broad * self.predictions[2]
        )
        mask = (gates[0, LOW_BINS:] * (1 + gains[LOW_BINS:, 2])) @ self.spread
        fused = gates[0, :LOW_BINS] * heard + gates[1, :LOW_BINS] * felt
        speech = np.concatenate([fused, mask * self.now[LOW_BINS:]])
        self.before, self.now, self.predictions = self.now, spectra[0], predictions
        return speech

    def _track(self, spectra: Array) -> Array:
        """Fill `features`, and return the slow, fast and broad prediction."""
        powers = _power(spectra) @ self.pooling
        amplitude = np.sqrt(powers @ self.audible + TINY)
        alive = (amplitude > definition.SILENT) + np.float32(1e-9)
        logs = np.log(powers + FLOOR * amplitude * amplitude)
        observed = alive * np.concatenate([np.ones_like(alive), amplitude, logs], axis=1)
        self.levels = _averaged(self.levels, observed, definition.LEVEL_DECAY)
        means = self.levels[:, 1:] / self.levels[:, :1]
        level = np.square(means[:, :1])
        contrast = _clamp(logs - means[:, 1:], -15, 15)

        low, low_power = spectra[:, :LOW_BINS], powers[:, :LOW_BINS]
        acoustic, contact, acoustic_level = low[0], low[1], float(level[0, 0])
        cross = acoustic * contact.conj()
        moments = np.array([cross.real, cross.imag, low_power[1], low_power[0]])
        voiced = _sigmoid(contrast[1, :LOW_BINS] - 1) * float(alive[0, 0] > 0.5)
        nearby = low_power[0] @ self.blur + (1e-4 * acoustic_level + TINY)
        fast = _averaged(self.fast, moments[:3] * (voiced / nearby) + TINY, definition.FAST_DECAY)
        fast_speech = (fast[0] + 1j * fast[1]) * (contact / (fast[2] + 1e-14))
        wind = _power(acoustic - fast_speech) @ self.blur + 0.03 * nearby
        slow = _averaged(self.slow, moments * (voiced / wind) + TINY, definition.SLOW_DECAY)
        slow_cross = slow[0] + 1j * slow[1]
        inverse_rtf = slow_cross / (slow[2] + 1e-14)
        slow_speech = inverse_rtf * contact
        broad = slow[:3] @ self.blur
        broad_speech = (broad[0] + 1j * broad[1]) * (contact / (broad[2] + 1e-14))

        estimates = np.array([slow_speech, fast_speech, acoustic - slow_speech, broad_speech])
        estimate_power = _power(estimates)
        phases = low / np.sqrt(low_power + (1e-9 * level + TINY))
        turns = np.concatenate(
            [
                phases[0] * estimates[:2].conj() / np.sqrt(estimate_power[:2] + TINY),
                phases * self.phases.conj() * self.hop_phase,
                phases[0] * estimates[3:].conj() / np.sqrt(estimate_power[3:] + TINY),
            ]
        )
        low_features = self.features[4:, :LOW_BINS]
        self.features[:2] = LOG_SCALE * np.log(powers / level + FLOOR) + 0.6
        self.features[2:4] = 1.5 * LOG_SCALE * contrast
        sizes = LOG_SCALE * np.log(estimate_power / acoustic_level + FLOOR) + 0.6
        low_features[:3], low_features[12] = sizes[:3], sizes[3]
        low_features[3:11:2], low_features[4:11:2] = turns.real[:4], turns.imag[:4]
        low_features[13], low_features[14] = turns.real[4], turns.imag[4]
        low_features[11] = 2 * (inverse_rtf * slow_cross.conj()).real / (slow[3] + 1e-9)
        self.fast, self.slow, self.phases = fast, slow, phases
        excess = self._over_pauses(logs, contrast, alive)
        low_features[15:17] = self._harmonics(logs[:, :LOW_BINS], excess[:, :LOW_BINS])
        self.features[21:23] = 1.5 * LOG_SCALE * excess
        self.features[definition.WEARER_FEATURE] = self.wearer * self._under_loudest(means[1, 1:])
        return estimates[[0, 1, 3]]

    def _over_pauses(self, logs: Array, contrast: Array, alive: Array) -> Array:
        voice = contrast[1, definition.VOICE_BINS]
        weight = alive * (_sigmoid(-2 * voice.sum() / len(voice)) + 0.02)
        observed = np.concatenate([weight, weight * logs], axis=1)
        self.pauses = _averaged(self.pauses, observed, definition.LEVEL_DECAY)
        return _clamp(logs - self.pauses[:, 1:] / self.pauses[:, :1], -15, 15)

    def _under_loudest(self, mean_logs: Array) -> Array:
        present = mean_logs + definition.PEAK_OFFSET
        candidate = np.maximum(present + 2 * np.log(self.levels[1, 0]), 0)
        self.loudest = np.maximum(candidate, self.loudest - definition.PEAK_FALL)
        return (self.loudest.max() > 10) * (1 + 0.5 * _clamp(self.loudest - present, 0, 8))

    def _harmonics(self, logs: Array, excess: Array) -> Array:
        peaks = _clamp(logs - logs @ self.envelope, -3, 3)
        fits = (peaks * _sigmoid(2 * (excess @ self.envelope) - 2)) @ self.combs
        fits[0] += fits[1]
        weights = np.exp(np.maximum(harmonics.SHARPNESS * (fits - fits.max(1, keepdims=True)), -30))
        return (weights / weights.sum(1, keepdims=True)) @ self.combs.T

    def _predict(self, features: Array) -> Array:
        """Return the gains, (BANDS, GAINS)."""
        weights, (*encoders, decode_coarse, decode_middle, decode_fine) = self.weights, self.convs

        def affine(values: Array, layer: str) -> Array:
            return weights[f"{layer}.weight"] @ values + weights[f"{layer}.bias"]

        fine = np.maximum(encoders[0](features) + weights["position"][0], 0)
        middle = np.maximum(encoders[1](fine), 0)
        coarse = np.maximum(encoders[2](middle), 0)
        summary = affine(coarse.ravel(), "squeeze")
        size = len(summary)
        summary -= summary.sum() / size
        summary *= float(summary @ summary / size + 1e-5) ** -0.5
        summary = summary * weights["norm.weight"] + weights["norm.bias"]
        memory = self.recurrence(summary) + 0.5 * np.maximum(summary, 0)
        memory += weights["second.output.weight"] @ self.second(memory)
        by_band = affine(memory, "expand").reshape(coarse.shape) + coarse
        rising = np.maximum(by_band + self.bands(by_band) @ weights["bands.output.weight"].T, 0)
        rising = np.maximum(decode_coarse(rising).reshape(middle.shape) + middle, 0)
        return decode_fine(np.maximum(decode_middle(rising).reshape(fine.shape) + fine, 0))
