"""One causal step of the `learned` method: track, predict gains, filter."""

from collections.abc import Iterable, Sequence
from itertools import islice
from operator import attrgetter
from typing import NamedTuple

import torch
from torch import Tensor, nn

from windfuse_torch.dsp.spectral import BINS
from windfuse_torch.errors import WindFuseError
from windfuse_torch.learned.dropout import DropoutState, initial_dropout, is_dead
from windfuse_torch.learned.fallback import FallbackState, initial_fallback, with_fallback
from windfuse_torch.learned.gates import (
    TimingState,
    audible,
    in_step,
    initial_timing,
    primed_timing,
    sounding,
    without_copy,
)
from windfuse_torch.learned.network import KEEP, TAPS, GainNetwork, NetworkState
from windfuse_torch.learned.tracker import (
    LOW_BINS,
    PREDICTIONS,
    Tracker,
    TrackerState,
    band_weights,
)
from windfuse_torch.modes import has_values, making_on_cpu
from windfuse_torch.sparse.products import times

PRIMING_FRAMES = 256


class DelayLine(NamedTuple):
    """The past frames that the multi-frame filter needs."""

    acoustic: Tensor  # (batch, 2, 2, 257): the last two frames
    predictions: Tensor  # (batch, 1, PREDICTIONS, 2, LOW_BINS)


class FilterState(NamedTuple):
    """All that one frame passes to the next. It starts as zeros."""

    tracker: TrackerState
    network: NetworkState
    delay: DelayLine
    timing: TimingState
    fallback: FallbackState
    dropout: DropoutState

    def tensors(self) -> list[Tensor]:
        return [tensor for part in self for tensor in part]

    def refilled(self, values: Iterable[Tensor]) -> "FilterState":
        """Return a state with these shapes, from values in the order of `tensors`."""
        shaped = (new.view(old.shape) for new, old in zip(values, self.tensors(), strict=True))
        return FilterState(
            TrackerState._make(islice(shaped, len(self.tracker))),
            NetworkState._make(islice(shaped, len(self.network))),
            DelayLine._make(islice(shaped, len(self.delay))),
            TimingState._make(islice(shaped, len(self.timing))),
            FallbackState._make(islice(shaped, len(self.fallback))),
            DropoutState._make(shaped),
        )


def as_pairs(spectra: Tensor) -> Tensor:
    """Turn complex (..., 257) into real (..., 2, 257)."""
    return torch.view_as_real(spectra).mT.contiguous()


def as_complex(pairs: Tensor) -> Tensor:
    """Turn real (..., 2, 257) into complex (..., 257)."""
    return torch.complex(*pairs.unbind(-2))


def apply_gains(
    gains: Tensor, now: Tensor, neighbours: Sequence[Tensor], predictions: Tensor, spread: Tensor
) -> Tensor:
    """Filter three acoustic frames and the contact predictions; above 2 kHz, just mask.

    Args:
        gains: (batch, T, GAINS, BANDS): two gates, then the complex taps
        now: (batch, T, 2, 257), the acoustic frames
        neighbours: two of (batch, T, 2, LOW_BINS), turned to the phase of `now`
        predictions: (batch, T, PREDICTIONS, 2, LOW_BINS)
    """
    gates = gains[:, :, :2].sigmoid()
    taps = gains[:, :, 2:, :LOW_BINS].unflatten(2, (TAPS, 2))
    low = now[..., :LOW_BINS]
    sources = torch.stack([low, *neighbours, *predictions.unbind(2)], 2)
    own, before, other, slow, fast, broad = times(taps, sources).unbind(2)
    mic_estimate = low + own + before + other
    sensor_estimate = predictions[:, :, 0] + slow + fast + broad
    mic_gate, sensor_gate = gates[..., :LOW_BINS].split(1, dim=2)
    fused = mic_gate * mic_estimate + sensor_gate * sensor_estimate
    mask = (gates[:, :, :1, LOW_BINS:] * (1 + gains[:, :, 2:3, LOW_BINS:])) @ spread
    return torch.cat([fused, mask * now[..., LOW_BINS:]], dim=-1)


def _lengths(spectra: Tensor, margin: int) -> Tensor:
    """Count, as (batch, 1), the frames before each clip's padding, and `margin` more."""
    numbers = torch.arange(1, spectra.shape[1] + 1, device=spectra.device)
    sounding = spectra.detach().abs().amax((2, 3, 4)) > 0
    return ((sounding * numbers).amax(1, keepdim=True) + margin).clamp(max=len(numbers))


class LearnedFilter(nn.Module):
    """The tracker, the gain network and the multi-frame filter, as one step over spectra.

    Output frame t belongs to input frame t - `lookahead`, which is 0 or 1. The other arguments are
    those of `GainNetwork`.
    """

    spread: Tensor

    def __init__(
        self, channels: int = 32, hidden: int = 256, lookahead: int = 1, backward: int = 0
    ) -> None:
        super().__init__()
        if lookahead not in (0, 1):
            raise WindFuseError(f"lookahead must be 0 or 1, got {lookahead!r}")
        self.lookahead = int(lookahead)
        self.size = {"channels": channels, "hidden": hidden, "lookahead": self.lookahead}
        self.size |= {"backward": backward} if backward else {}
        self.tracker = Tracker()
        self.network = GainNetwork(channels, hidden, backward)
        spread = band_weights()[LOW_BINS:, LOW_BINS:].contiguous()
        self.register_buffer("spread", spread, persistent=False)

    def initial_state(self, batch: int) -> FilterState:
        zeros = self.spread.new_zeros
        delay = DelayLine(zeros(batch, 2, 2, BINS), zeros(batch, 1, PREDICTIONS, 2, LOW_BINS))
        return FilterState(
            self.tracker.initial_state(batch),
            self.network.initial_state(batch),
            delay,
            initial_timing(self.spread, batch),
            initial_fallback(self.spread, batch),
            initial_dropout(self.spread, batch),
        )

    def primed_state(self, opening: Tensor, wearer: float = 0.0) -> FilterState:
        """Return a state that has heard the opening frames, (batch, T, channel, 2, 257).

        Level and RTF come from the first 4 s. The wearer may speak later, and is sought in all.
        """
        fresh = self.initial_state(len(opening))
        opening = without_copy(opening if wearer else opening[:, :PRIMING_FRAMES], fresh.timing)[0]
        first = opening[:, :PRIMING_FRAMES]
        tracker = self.tracker.primed_state(first)
        timing = primed_timing(first)
        if opening.shape[1] > PRIMING_FRAMES:
            loudest = self.tracker.primed_state(opening).loudest
            tracker = tracker._replace(loudest=loudest.maximum(tracker.loudest))
        return fresh._replace(tracker=tracker, timing=timing)

    def forward(
        self,
        spectra: Tensor,
        state: FilterState,
        wearer: Tensor | float = 0.0,
        future: Tensor | None = None,
    ) -> tuple[Tensor, FilterState]:
        """Map (batch, T, channel, 2, 257) to (batch, T, 2, 257) and the next state.

        With `future`, any number of the frames that follow, the layers for files take part.
        """
        features, acoustic, predictions, state = self.observe(spectra, state, wearer)
        lengths = None
        ahead = 0
        if future is not None:
            lengths = _lengths(torch.cat([spectra, future], 1), self.lookahead)
            ahead = future.shape[1]
            if ahead:
                features = torch.cat([features, self.observe(future, state, wearer)[0]], dim=1)
        gains, network = self.network(features, state.network, lengths, ahead)
        speech, delay = self.filter(gains, acoustic, predictions, state.delay)
        return speech, state._replace(network=network, delay=delay)

    def observe(
        self, spectra: Tensor, state: FilterState, wearer: Tensor | float
    ) -> tuple[Tensor, Tensor, Tensor, FilterState]:
        """Return the features, the acoustic frames, the sensor's predictions and the next state.

        A misleading sensor is left out, and a dead microphone is filled in from the sensor.
        """
        dead, dropout = is_dead(spectra[:, :, 1], state.dropout)
        dead = dead * sounding(spectra[:, :, 0])  # Both channels are zero past a clip's end.
        spectra, own, timing = without_copy(spectra, state.timing)
        spectra, fallback = with_fallback(spectra, state.fallback, self.tracker.harmonics)
        gate, timing = in_step(spectra, timing)
        # Without a sensor all voices stay, and so the wearer's.
        gate = gate * audible(spectra, wearer) * (1 - wearer * dead)
        # A network that knows `voices` alone was never trained without a sensor.
        gate = gate.maximum(1 - self.network.keep_flags[1:].amax(0))
        gate = own * gate
        features, predictions, tracker = self.tracker(spectra, state.tracker, wearer, gate)
        following = state._replace(
            tracker=tracker, timing=timing, fallback=fallback, dropout=dropout
        )
        return features, spectra[:, :, 0], predictions, following

    def filter(
        self, gains: Tensor, acoustic: Tensor, predictions: Tensor, delay: DelayLine
    ) -> tuple[Tensor, DelayLine]:
        """Apply the gains to the frames `lookahead` back; the shapes are those of `apply_gains`."""
        acoustic = torch.cat([delay.acoustic, acoustic], dim=1)
        predictions = torch.cat([delay.predictions, predictions], dim=1)
        low = acoustic[..., :LOW_BINS]
        turned = low * self.tracker.hop_phase
        if self.lookahead:
            now = acoustic[:, 1:-1]
            predicted = predictions[:, :-1]
            neighbours = turned[:, :-2], turned[:, 2:]
        else:
            now = acoustic[:, 2:]
            predicted = predictions[:, 1:]
            neighbours = turned[:, 1:-1], low[:, :-2]
        gains = gains.contiguous().to(acoustic.dtype)
        speech = apply_gains(gains, now, neighbours, predicted, self.spread)
        return speech, DelayLine(acoustic[:, -2:], predictions[:, -1:])


def _keeps(network: LearnedFilter) -> tuple[str, ...]:
    return network.network.keeps if has_values(network.network.keep_flags) else KEEP


def wearer_input(keep: str, network: LearnedFilter | None) -> float:
    """Return the network's input for whose voice stays, or refuse what it cannot do."""
    if keep not in KEEP:
        raise WindFuseError(f"keep must be one of {', '.join(KEEP)}, got {keep!r}")
    if keep != "voices" and network is None:
        raise WindFuseError(f"keep={keep} needs the method learned")
    if network is not None and keep not in (known := _keeps(network)):
        raise WindFuseError(
            f"keep={keep} needs a network that was trained for it; "
            f"this one serves keep={' or '.join(known)}"
        )
    return float(keep == "wearer")


def plain_copy(network: LearnedFilter) -> LearnedFilter:
    """Return a copy with the weights in effect, whatever parametrises or prunes them."""
    with torch.random.fork_rng(devices=[]), making_on_cpu():
        plain = LearnedFilter(**network.size)
    try:
        plain.load_state_dict({name: attrgetter(name)(network) for name in plain.state_dict()})
    except (AttributeError, RuntimeError) as error:
        raise WindFuseError(
            "a network with quantised or replaced layers does not fit a model file; "
            "use torch.save on its state_dict"
        ) from error
    return plain
