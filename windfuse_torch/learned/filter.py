"""One causal step of the `learned` method: track, predict gains, filter."""

from collections.abc import Iterable
from itertools import islice
from typing import NamedTuple

import torch
from torch import Tensor, nn

from windfuse_torch.functional.products import times
from windfuse_torch.functional.spectral import BINS
from windfuse_torch.learned.network import GainNetwork, NetworkState
from windfuse_torch.learned.tracker import LOW_BINS, Tracker, TrackerState, band_weights


class DelayLine(NamedTuple):
    acoustic: Tensor  # (batch, 2, 2, 257): the last two frames
    predictions: Tensor  # (batch, 1, 2, 2, LOW_BINS)


class FilterState(NamedTuple):
    tracker: TrackerState
    network: NetworkState
    delay: DelayLine

    def tensors(self) -> list[Tensor]:
        return [*self.tracker, *self.network, *self.delay]

    def refilled(self, values: Iterable[Tensor]) -> "FilterState":
        """Return a state with these shapes, from values in the order of `tensors`."""
        shaped = (new.view(old.shape) for new, old in zip(values, self.tensors(), strict=True))
        return FilterState(
            TrackerState._make(islice(shaped, len(self.tracker))),
            NetworkState._make(islice(shaped, len(self.network))),
            DelayLine._make(shaped),
        )


def as_pairs(spectra: Tensor) -> Tensor:
    """Turn complex (..., 257) into real (..., 2, 257)."""
    return torch.view_as_real(spectra).mT.contiguous()


def as_complex(pairs: Tensor) -> Tensor:
    return torch.complex(*pairs.unbind(-2))


def apply_gains(
    gains: Tensor, acoustic: Tensor, predictions: Tensor, hop_phase: Tensor, spread: Tensor
) -> Tensor:
    """Filter three acoustic frames and the two contact predictions; above 2 kHz, just mask.

    Args:
        gains: (batch, T, GAINS, BANDS): two gates, then five complex taps
        acoustic: (batch, T + 2, 2, 257)
        predictions: (batch, T, 2, 2, LOW_BINS)
    """
    gates = gains[:, :, :2].sigmoid()
    taps = gains[:, :, 2:, :LOW_BINS].unflatten(2, (5, 2))
    low, now = acoustic[..., :LOW_BINS], acoustic[:, 1:-1]
    turned = low * hop_phase
    sources = torch.stack([low[:, 1:-1], turned[:, :-2], turned[:, 2:], *predictions.unbind(2)], 2)
    own, before, ahead, slow, fast = times(taps, sources).unbind(2)
    heard, felt = low[:, 1:-1] + own + before + ahead, predictions[:, :, 0] + slow + fast
    fused = gates[:, :, :1, :LOW_BINS] * heard + gates[:, :, 1:, :LOW_BINS] * felt
    mask = (gates[:, :, :1, LOW_BINS:] * (1 + gains[:, :, 2:3, LOW_BINS:])) @ spread
    return torch.cat([fused, mask * now[..., LOW_BINS:]], dim=-1)


class LearnedFilter(nn.Module):
    """Enhances spectra with one frame of look-ahead: output frame t belongs to input t - 1."""

    spread: Tensor

    def __init__(self, channels: int = 32, hidden: int = 256) -> None:
        super().__init__()
        self.size = {"channels": channels, "hidden": hidden}
        self.tracker = Tracker()
        self.network = GainNetwork(channels, hidden)
        spread = band_weights()[LOW_BINS:, LOW_BINS:].contiguous()
        self.register_buffer("spread", spread, persistent=False)

    def initial_state(self, batch: int) -> FilterState:
        zeros = self.spread.new_zeros
        delay = DelayLine(zeros(batch, 2, 2, BINS), zeros(batch, 1, 2, 2, LOW_BINS))
        return FilterState(
            self.tracker.initial_state(batch), self.network.initial_state(batch), delay
        )

    def forward(self, spectra: Tensor, state: FilterState) -> tuple[Tensor, FilterState]:
        """Map (batch, T, channel, 2, 257) to (batch, T, 2, 257) and the next state."""
        features, predictions, tracker = self.tracker(spectra, state.tracker)
        gains, network = self.network(features, state.network)
        speech, delay = self.filter(gains, spectra[:, :, 0], predictions, state.delay)
        return speech, FilterState(tracker, network, delay)

    def filter(
        self, gains: Tensor, acoustic: Tensor, predictions: Tensor, delay: DelayLine
    ) -> tuple[Tensor, DelayLine]:
        acoustic = torch.cat([delay.acoustic, acoustic], dim=1)
        predictions = torch.cat([delay.predictions, predictions], dim=1)
        speech = apply_gains(
            gains.contiguous().to(acoustic.dtype),
            acoustic,
            predictions[:, :-1],
            self.tracker.hop_phase,
            self.spread,
        )
        return speech, DelayLine(acoustic[:, -2:], predictions[:, -1:])
