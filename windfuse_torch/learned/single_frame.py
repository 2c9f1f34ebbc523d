"""`LearnedFilter` for one frame of one CPU stream, in NumPy.

On arrays this small the cost is the overhead of each call, and NumPy's is a fraction of
torch's. `LearnedFilter` is the definition, and the tests hold this file to it.
"""

import numpy as np
import torch
from numpy.lib.stride_tricks import as_strided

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


class SingleFrameFilter:
    def __init__(self, model: LearnedFilter, state: FilterState) -> None:
        network, tracker = model.network, model.tracker
        self.template, self.spread = state, _array(model.spread)
        self.pooling, self.blur = _array(tracker.pooling), _array(tracker.blur)
        self.audible, self.hop_phase = _array(tracker.audible), _array(tracker.hop_phase)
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
        self.hidden = _array(state.network.hidden)[0, 0]
        self.before, self.now = _complex(state.delay.acoustic)[0]
        self.predictions = _complex(state.delay.predictions)[0, 0]
        self.features = np.zeros((FEATURES, BANDS), np.float32)

    def state(self) -> FilterState:
        remembered = [conv.inputs[-1] for conv in self.convs if conv.remembers]
        tracked = self.levels, self.fast, self.slow, _pairs(self.phases)
        delayed = _pairs(np.stack([self.before, self.now])), _pairs(self.predictions)
        values = *tracked, *remembered, self.hidden, *delayed
        return self.template.refilled(map(torch.tensor, values))

    def __call__(self, spectra: Array) -> Array:
        """Map complex (channel, 257) to the (257,) speech of the frame before."""
        predictions = self._track(spectra)
        gains = self._predict(self.features.T)
        gates = _sigmoid(gains[:, :2].T)
        own, before, ahead, slow, fast = gains[:LOW_BINS, 2:].view(np.complex64).T
        neighbours = before * self.before[:LOW_BINS] + ahead * spectra[0, :LOW_BINS]
        heard = (1 + own) * self.now[:LOW_BINS] + self.hop_phase * neighbours
        felt = (1 + slow) * self.predictions[0] + fast * self.predictions[1]
        mask = (gates[0, LOW_BINS:] * (1 + gains[LOW_BINS:, 2])) @ self.spread
        fused = gates[0, :LOW_BINS] * heard + gates[1, :LOW_BINS] * felt
        speech = np.concatenate([fused, mask * self.now[LOW_BINS:]])
        self.before, self.now, self.predictions = self.now, spectra[0], predictions
        return speech

    def _track(self, spectra: Array) -> Array:
        """Fill `features`, and return the slow and the fast prediction."""

        def averaged(previous: Array, values: Array, decay: float) -> Array:
            return values + decay * (previous - values)

        powers = _power(spectra) @ self.pooling
        amplitude = np.sqrt(powers @ self.audible + TINY)
        alive = (amplitude > definition.SILENT) + np.float32(1e-9)
        logs = np.log(powers + FLOOR * amplitude * amplitude)
        observed = alive * np.concatenate([np.ones_like(alive), amplitude, logs], axis=1)
        self.levels = averaged(self.levels, observed, definition.LEVEL_DECAY)
        means = self.levels[:, 1:] / self.levels[:, :1]
        level = np.square(means[:, :1])
        contrast = np.minimum(np.maximum(logs - means[:, 1:], -15), 15)

        low, low_power = spectra[:, :LOW_BINS], powers[:, :LOW_BINS]
        acoustic, contact, acoustic_level = low[0], low[1], float(level[0, 0])
        cross = acoustic * contact.conj()
        moments = np.array([cross.real, cross.imag, low_power[1], low_power[0]])
        voiced = _sigmoid(contrast[1, :LOW_BINS] - 1) * float(alive[0, 0] > 0.5)
        nearby = low_power[0] @ self.blur + (1e-4 * acoustic_level + TINY)
        fast = averaged(self.fast, moments[:3] * (voiced / nearby) + TINY, definition.FAST_DECAY)
        fast_speech = (fast[0] + 1j * fast[1]) * (contact / (fast[2] + 1e-14))
        wind = _power(acoustic - fast_speech) @ self.blur + 0.03 * nearby
        slow = averaged(self.slow, moments * (voiced / wind) + TINY, definition.SLOW_DECAY)
        slow_cross = slow[0] + 1j * slow[1]
        inverse_rtf = slow_cross / (slow[2] + 1e-14)
        slow_speech = inverse_rtf * contact

        estimates = np.array([slow_speech, fast_speech, acoustic - slow_speech])
        estimate_power = _power(estimates)
        phases = low / np.sqrt(low_power + (1e-9 * level + TINY))
        turns = np.concatenate(
            [
                phases[0] * estimates[:2].conj() / np.sqrt(estimate_power[:2] + TINY),
                phases * self.phases.conj() * self.hop_phase,
            ]
        )
        low_features = self.features[4:, :LOW_BINS]
        self.features[:2] = LOG_SCALE * np.log(powers / level + FLOOR) + 0.6
        self.features[2:4] = 1.5 * LOG_SCALE * contrast
        low_features[:3] = LOG_SCALE * np.log(estimate_power / acoustic_level + FLOOR) + 0.6
        low_features[3:11:2], low_features[4:11:2] = turns.real, turns.imag
        low_features[11] = 2 * (inverse_rtf * slow_cross.conj()).real / (slow[3] + 1e-9)
        self.fast, self.slow, self.phases = fast, slow, phases
        return estimates[:2]

    def _predict(self, features: Array) -> Array:
        """Return the gains, (BANDS, GAINS)."""
        weights, (*encoders, decode_coarse, decode_middle, decode_fine) = self.weights, self.convs

        def affine(values: Array, layer: str, suffix: str = "") -> Array:
            return weights[f"{layer}.weight{suffix}"] @ values + weights[f"{layer}.bias{suffix}"]

        fine = np.maximum(encoders[0](features) + weights["position"][0], 0)
        middle = np.maximum(encoders[1](fine), 0)
        coarse = np.maximum(encoders[2](middle), 0)
        summary = affine(coarse.ravel(), "squeeze")
        size = len(summary)
        summary -= summary.sum() / size
        summary *= float(summary @ summary / size + 1e-5) ** -0.5
        summary = summary * weights["norm.weight"] + weights["norm.bias"]
        new = affine(summary, "recurrence", "_ih_l0").reshape(3, size)
        old = affine(self.hidden, "recurrence", "_hh_l0").reshape(3, size)
        reset, keep = _sigmoid(new[:2] + old[:2])
        candidate = np.tanh(new[2] + reset * old[2])
        self.hidden = candidate + keep * (self.hidden - candidate)
        context = affine(self.hidden + 0.5 * np.maximum(summary, 0), "expand")
        rising = np.maximum(context.reshape(coarse.shape) + coarse, 0)
        rising = np.maximum(decode_coarse(rising).reshape(middle.shape) + middle, 0)
        return decode_fine(np.maximum(decode_middle(rising).reshape(fine.shape) + fine, 0))
