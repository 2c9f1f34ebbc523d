"""The gain network: a causal U-net across frequency, with GRUs at its bottleneck.

The encoder halves the 96 bands twice. Two GRUs follow the whole spectrum over time and a third
follows each band; the decoder returns to 96 bands through skip connections. For files, backward
GRUs and look-ahead convolutions add to the causal layers.
"""

from collections.abc import Collection
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import conv2d, pad

from windfuse_torch.learned.recurrence import recur
from windfuse_torch.learned.tracker import BANDS, FEATURES, PREDICTIONS
from windfuse_torch.migrations import network_weights, on_loading

TAPS = 3 + PREDICTIONS
GAINS = 2 + 2 * TAPS
KEEP = ("voices", "wearer", "background")  # The order of the stored flags.


class NetworkState(NamedTuple):
    """The last input frame of the three convolutions that span two, then the GRUs' states."""

    features: Tensor
    middle: Tensor
    bottleneck: Tensor
    hidden: Tensor
    second: Tensor
    bands: Tensor


class BandConv(nn.Module):
    """A convolution over (batch, T, bands, channels), padded across bands but not in time.

    The weight is stored as a matrix, which is the form that the Muon optimiser needs.
    """

    def __init__(self, inputs: int, outputs: int, frames: int = 1, stride: int = 1) -> None:
        super().__init__()
        self.frames = frames
        self.stride = stride
        self.span = 2 + stride
        fan_in = frames * self.span * inputs
        self.weight = nn.Parameter(torch.randn(outputs, fan_in) / fan_in**0.5)
        self.bias = nn.Parameter(torch.zeros(outputs))

    def forward(self, values: Tensor) -> Tensor:
        kernel = self.weight.view(len(self.weight), self.frames, self.span, -1).permute(0, 3, 1, 2)
        result = conv2d(values.permute(0, 3, 1, 2), kernel, self.bias, (1, self.stride), (0, 1))
        return result.permute(0, 2, 3, 1)


def _recur(gru: nn.GRU, values: Tensor, hidden: Tensor, ahead: int) -> tuple[Tensor, Tensor]:
    """Return all outputs, and the state before the last `ahead` frames."""
    memory, hidden = recur(gru, values, hidden)
    return memory, memory[None, :, -ahead - 1].contiguous() if ahead else hidden


class ResidualGru(nn.Module):
    """A GRU with a residual connection, on (batch, T, size). Untrained, it is the identity."""

    def __init__(self, size: int, hidden: int) -> None:
        super().__init__()
        self.recurrence = nn.GRU(size, hidden, batch_first=True)
        self.output = nn.Linear(hidden, size, bias=False)
        nn.init.zeros_(self.output.weight)

    def forward(self, values: Tensor, hidden: Tensor, ahead: int = 0) -> tuple[Tensor, Tensor]:
        memory, hidden = _recur(self.recurrence, values, hidden, ahead)
        return values + self.output(memory), hidden


class BackwardGru(ResidualGru):
    """A residual GRU that runs backwards from the end of each clip; `lengths` are (batch, 1)."""

    def forward(self, values: Tensor, lengths: Tensor) -> Tensor:  # type: ignore[override]
        frames = values.shape[1]
        order = (lengths - 1 - torch.arange(frames, device=values.device)) % frames
        order = order[..., None].expand_as(values)
        start = values.new_zeros(1, len(values), self.recurrence.hidden_size)
        return super().forward(values.gather(1, order), start)[0].gather(1, order)


class LookaheadConv(BandConv):
    """A convolution of the next two frames of each clip. Untrained, it gives zeros."""

    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__(inputs, outputs, frames=2)
        nn.init.zeros_(self.weight)

    def forward(self, values: Tensor, lengths: Tensor) -> Tensor:  # type: ignore[override]
        within = torch.arange(1, values.shape[1], device=values.device) < lengths
        return super().forward(pad(values[:, 1:] * within[..., None, None], (0, 0, 0, 0, 0, 2)))


class NonCausalLayers(nn.Module):
    """The layers that look ahead in files. Streams and exports leave them out."""

    def __init__(self, channels: int, hidden: int, width: int) -> None:
        super().__init__()
        self.features = LookaheadConv(FEATURES, channels)
        self.rising = LookaheadConv(channels, channels)
        self.first = BackwardGru(hidden, width)
        self.second = BackwardGru(hidden, (2 * width + 2) // 3)
        self.bands = BackwardGru(channels, channels)


def _double_bands(values: Tensor) -> Tensor:
    """Upsample (batch, T, bands, 2 * channels) to (batch, T, 2 * bands, channels)."""
    return values.reshape(*values.shape[:2], 2 * values.shape[2], -1)


class GainNetwork(nn.Module):
    """Maps the tracker's features to the gains of the filter.

    Args:
        channels: of each convolution
        hidden: the size of the main GRU
        backward: the size of the first backward GRU; 0 makes the network causal
    """

    keep_flags: Tensor  # (3,): 1 for each value of `KEEP` that the network was trained for

    def __init__(self, channels: int = 32, hidden: int = 256, backward: int = 0) -> None:
        super().__init__()
        self.channels = channels
        bottleneck = channels * BANDS // 4
        self.encode_fine = BandConv(FEATURES, channels, frames=2)
        self.position = nn.Parameter(torch.zeros(1, BANDS, channels))
        self.encode_middle = BandConv(channels, channels, stride=2)
        self.encode_coarse = BandConv(channels, channels, frames=2, stride=2)
        self.squeeze = nn.Linear(bottleneck, hidden)
        self.norm = nn.LayerNorm(hidden)
        self.recurrence = nn.GRU(hidden, hidden, batch_first=True)
        self.expand = nn.Linear(hidden, bottleneck)
        self.decode_coarse = BandConv(channels, 2 * channels, frames=2)
        self.decode_middle = BandConv(channels, 2 * channels)
        self.decode_fine = BandConv(channels, GAINS)
        with torch.no_grad():
            self.decode_fine.weight.mul_(0.05)
        self.second = ResidualGru(hidden, (hidden + 1) // 2)
        self.bands = ResidualGru(channels, channels)
        self.backward = NonCausalLayers(channels, hidden, backward) if backward else None
        self.register_buffer("keep_flags", torch.zeros(len(KEEP)))
        self.keeps = ("voices", "wearer")
        self.register_load_state_dict_pre_hook(on_loading(network_weights))
        self.register_load_state_dict_pre_hook(_grow_causal)

    @property
    def keeps(self) -> tuple[str, ...]:
        """The values of `keep` that it was trained for. With "voices" alone, only wind goes."""
        return tuple(name for name, flag in zip(KEEP, self.keep_flags, strict=True) if flag > 0.5)

    @keeps.setter
    def keeps(self, names: Collection[str]) -> None:
        self.keep_flags = self.keep_flags.new_tensor([name in names for name in KEEP])

    @property
    def trained_outdoors(self) -> bool:
        """Whether it removes all noise and can keep the wearer alone, or removes only wind."""
        return "wearer" in self.keeps

    def initial_state(self, batch: int) -> NetworkState:
        zeros = self.position.new_zeros
        return NetworkState(
            zeros(batch, 1, BANDS, FEATURES),
            zeros(batch, 1, BANDS // 2, self.channels),
            zeros(batch, 1, BANDS // 4, self.channels),
            zeros(1, batch, self.recurrence.hidden_size),
            zeros(1, batch, self.second.recurrence.hidden_size),
            zeros(1, batch * BANDS // 4, self.channels),
        )

    def forward(
        self, features: Tensor, state: NetworkState, lengths: Tensor | None = None, ahead: int = 0
    ) -> tuple[Tensor, NetworkState]:
        """Map (batch, T, BANDS, FEATURES) to (batch, T, GAINS, BANDS) and the next state.

        It is causal unless each clip's `lengths`, (batch, 1), are given. Then a frame draws on all
        that follow. The last `ahead` frames serve only for that, and enter neither result.
        """
        non_causal = None if lengths is None else self.backward

        def after(earlier: Tensor, values: Tensor) -> Tensor:
            return torch.cat([earlier.to(values.dtype), values], dim=1)

        fine = self.encode_fine(after(state.features, features))
        fine = fine + non_causal.features(features, lengths) if non_causal else fine
        fine = (fine + self.position.to(fine.dtype)).relu_()
        middle = self.encode_middle(fine).relu()
        coarse = self.encode_coarse(after(state.middle, middle)).relu()

        summary = self.norm(self.squeeze(coarse.flatten(2)))
        summary = non_causal.first(summary, lengths) if non_causal else summary
        memory, hidden = _recur(self.recurrence, summary, state.hidden, ahead)
        memory, second = self.second(memory + 0.5 * summary.relu(), state.second, ahead)
        memory = non_causal.second(memory, lengths) if non_causal else memory
        by_band = (self.expand(memory).view(coarse.shape) + coarse).transpose(1, 2)
        band_memory, bands = self.bands(by_band.flatten(0, 1), state.bands, ahead)
        if non_causal and lengths is not None:
            band_memory = non_causal.bands(
                band_memory, lengths.expand(-1, BANDS // 4).reshape(-1, 1)
            )
        bottleneck = band_memory.reshape(by_band.shape).transpose(1, 2).contiguous().relu()

        rising = (
            _double_bands(self.decode_coarse(after(state.bottleneck, bottleneck))) + middle
        ).relu_()
        rising = rising + non_causal.rising(rising, lengths) if non_causal else rising
        rising = (_double_bands(self.decode_middle(rising)) + fine).relu_()

        kept = features.shape[1] - ahead
        last = (each[:, kept - 1 : kept] for each in (features, middle, bottleneck))
        gains = self.decode_fine(rising)[:, :kept].mT
        return gains, NetworkState._make([*last, hidden, second, bands])


def _grow_causal(network: GainNetwork, weights: dict[str, Tensor], prefix: str, *_: Any) -> None:
    """Fill in, with no effect on the output, the layers that a causal network lacks."""
    given = f"{prefix}position" in weights
    prefix += "backward."
    if network.backward is None or not given or any(name.startswith(prefix) for name in weights):
        return
    for name, value in network.backward.state_dict(prefix=prefix).items():
        weights[name] = value if ".recurrence." in name[len(prefix) :] else torch.zeros_like(value)
