"""Time averages for the RTF and the noise PSD: over a block offline, recursive when streaming.

Values are (batch, ..., T). Frames of zeros count as absent, so padding changes no result.
Durations are in seconds and bandwidths in hertz, whatever the frame length.
"""

from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from windfuse_torch.dsp.levels import channel_level
from windfuse_torch.dsp.running import frame_decay, running_mean
from windfuse_torch.dsp.spectral import (
    FRAME,
    SAMPLE_RATE,
    frame_length,
    frames_in,
    power,
    without_rumble,
)

FAINTEST_LEVEL = 1e-7  # After digital silence there is no level; this keeps what follows finite.
_SHORTEST_SMOOTHING = 0.032
_PAUSE_SECONDS = 1.024  # How far on each side a block seeks a pause.
_BLOCK_WINDOW_SECONDS = 2.064  # The half-width of a block's triangular window.
_LIVE_WINDOW_SECONDS = 1.92  # Nothing older lingers in a live window.
_MEMORY_SECONDS = 2.0  # The time constant of the live long-term sums.
_TILE_FRAMES = 256  # Longer blocks are smoothed tile by tile, so that the work stays linear.
_TINY = 1e-9
_HIGHEST_FLOOR = 1e9
_ABSENT = 1e30  # Stands for an absent frame in a minimum.


def _triangle(rows: range, columns: range, half_width: float, like: Tensor) -> Tensor:
    """Return (rows, columns) weights that fall linearly to zero at `half_width` steps apart."""
    row_steps, column_steps = (
        torch.arange(each.start, each.stop, dtype=like.dtype, device=like.device)
        for each in (rows, columns)
    )
    return (half_width - (row_steps[:, None] - column_steps).abs()).relu()


def _triangular_sums(values: Tensor, half_width: float, order: int = 1) -> Tensor:
    """Convolve (..., T) with a triangle, raised to `order`, whose half-width is in frames."""
    count = int(values.shape[-1])
    reach = int(half_width)
    tiles = []
    for start in range(0, count, _TILE_FRAMES):
        outputs = range(start, min(start + _TILE_FRAMES, count))
        inputs = range(max(0, start - reach), min(outputs.stop + reach, count))
        kernel = _triangle(inputs, outputs, half_width, values) ** order
        tiles.append(values[..., inputs.start : inputs.stop] @ kernel)
    return torch.cat(tiles, dim=-1) if len(tiles) > 1 else tiles[0]


class BlockStatistics:
    """Averages and minima over a block of frames, which look both back and ahead.

    `admit` comes first. Each statistic has a `name`, under which a stream keeps its state.

    Attributes:
        present: (batch, 1, T); 1, or 0 for a frame that is absent
        gains: (batch, 2, 1, T or 1), which bring each channel to its coding level
        gain_ratio: (batch, 1, T or 1), the factor by which the gains scale H, up to a constant
    """

    present: Tensor
    gains: Tensor
    gain_ratio: Tensor

    def __init__(self) -> None:
        self.frame = FRAME
        self._frequency_kernels: dict[float, Tensor] = {}

    def admit(self, spectra: Tensor, levels: Tensor) -> Tensor:
        """Take the next complex (batch, 2, F, T) frames, and return them at the (2,) `levels`."""
        self.frame = frame_length(spectra.shape[-2])
        spectra = without_rumble(spectra)
        self.present = (power(spectra).sum((1, 2))[:, None] > 0).to(levels.dtype)
        self._set_gains(spectra, levels[:, None, None])
        return spectra * self.gains

    def _set_gains(self, spectra: Tensor, levels: Tensor) -> None:
        self.gains = levels / channel_level(spectra)
        self.gain_ratio = torch.ones_like(self.gains[:, 0])

    def smooth_frequency(self, values: Tensor, hertz: float) -> Tensor:
        """Return the mean of (..., F, T) values under a triangle that ends `hertz` to each side."""
        if hertz not in self._frequency_kernels:
            bins = range(values.shape[-2])
            half_width = hertz * frame_length(len(bins)) / SAMPLE_RATE
            kernel = _triangle(bins, bins, half_width, values)
            self._frequency_kernels[hertz] = kernel / kernel.sum(0)
        return (values.mT @ self._frequency_kernels[hertz]).mT

    def smooth_time(
        self, name: str, values: Tensor, seconds: float = _SHORTEST_SMOOTHING
    ) -> Tensor:
        """Return the mean under a triangle that ends `seconds` to each side."""
        present = self.present if values.ndim == 3 else self.present[:, None]
        half_width = self._hops(seconds)
        weight = _triangular_sums(present, half_width)
        return _triangular_sums(values * present, half_width) / (weight + _TINY)

    def total(self, name: str, values: Tensor) -> Tensor:
        """Return the long-term sum, as (batch, ..., 1) or for each frame."""
        return values.sum(-1, keepdim=True)

    def window(self, name: str, values: Tensor, order: int = 1) -> Tensor:
        """Return a tapered sum over a few seconds, with the taper raised to `order`."""
        return _triangular_sums(values, self._hops(_BLOCK_WINDOW_SECONDS), order)

    def minimum(self, name: str, values: Tensor) -> Tensor:
        """Return the minimum of (batch, 2, F, T) powers over about two seconds."""
        reach = frames_in(_PAUSE_SECONDS, self.frame)
        padded = pad(self._hiding_absent(values), (reach, reach), value=_ABSENT)
        return _sliding_minimum(padded, 2 * reach + 1).clamp_max(_HIGHEST_FLOOR)

    def _hops(self, seconds: float) -> float:
        return max(1.0, seconds * SAMPLE_RATE / (self.frame // 2))

    def _hiding_absent(self, values: Tensor) -> Tensor:
        return torch.where(self.present[:, None] > 0, values, _ABSENT)


class RecursiveStatistics(BlockStatistics):
    """The same statistics, causal and carried from call to call, however the input is cut."""

    def __init__(self) -> None:
        super().__init__()
        self._kept: dict[str, Tensor] = {}
        self._tapers: dict[int, Tensor] = {}

    @property
    def _window_frames(self) -> int:
        return max(2, frames_in(_LIVE_WINDOW_SECONDS, self.frame))

    def _set_gains(self, spectra: Tensor, levels: Tensor) -> None:
        level = channel_level(spectra, partial(self.window, "level"))
        self.gains = levels / level.clamp_min(FAINTEST_LEVEL)
        ratio = (self.gains[:, 1] / self.gains[:, 0]).clamp(1e-6, 1e6)
        earlier = torch.cat([self._kept.get("gain ratio", ratio[..., :1]), ratio[..., :-1]], dim=-1)
        self.gain_ratio = ratio
        self._kept["gain ratio"] = ratio[..., -1:]
        # When the sensor turns quieter, its louder past would outweigh it for many seconds.
        forgetting = (earlier / ratio).clamp_max(1) ** 3
        self._decays = frame_decay(_MEMORY_SECONDS, self.frame) * forgetting

    def _with_past(self, name: str, values: Tensor, start: float) -> Tensor:
        """Return (window - 1 + T, ...): time comes first, so that each frame is one copy."""
        frames = values.movedim(-1, 0)
        past = self._window_frames - 1
        if name not in self._kept:
            self._kept[name] = frames.new_full((past, *frames.shape[1:]), start)
        frames = torch.cat([self._kept[name], frames])
        self._kept[name] = frames[-past:]
        return frames

    def total(self, name: str, values: Tensor) -> Tensor:
        flat = values.flatten(1, -2)
        carried = self._kept[name] if name in self._kept else torch.zeros_like(flat[..., :1])
        if flat.shape[-1] == 1:
            sums = torch.addcmul(flat, self._decays, carried)
        else:
            logs = self._decays.log().cumsum(-1)
            kernel = (logs - logs.mT).clamp(-60, 0).exp().triu()
            sums = torch.addcmul(flat @ kernel, logs.exp(), carried)
        self._kept[name] = sums[..., -1:]
        return sums.view(values.shape)

    def smooth_time(
        self, name: str, values: Tensor, seconds: float = _SHORTEST_SMOOTHING
    ) -> Tensor:
        """Return the exponential mean that averages as many frames as `seconds` hold."""
        span = self._hops(seconds)
        decay = (span - 1) / (span + 1)
        carried = self._kept.get(name, values[..., :1])
        if values.shape[-1] == 1:
            means = torch.lerp(values, carried, decay)
        else:
            means = running_mean(values.movedim(-1, 1), carried.movedim(-1, 1), decay)
            means = means.movedim(1, -1)
        self._kept[name] = means[..., -1:]
        return means

    def window(self, name: str, values: Tensor, order: int = 1) -> Tensor:
        if order not in self._tapers:
            length = self._window_frames
            age = torch.arange(length - 1, -1, -1, dtype=values.dtype, device=values.device)
            self._tapers[order] = (1 - (age / length) ** 3)[None] ** order
        taper = self._tapers[order]
        count = values.shape[-1]
        if count > 1:  # Each row is the one above, a frame later.
            taper = pad(taper, (0, count)).repeat(1, count)
            taper = taper[:, :-count].view(count, -1)
        sums = taper @ self._with_past(name, values, 0).flatten(1)
        return sums.view(count, *values.shape[:-1]).movedim(0, -1)

    def minimum(self, name: str, values: Tensor) -> Tensor:
        power_gains = self.gains * self.gains  # The past is kept at the input's level.
        frames = self._with_past(name, self._hiding_absent(values / power_gains), _ABSENT)
        if values.shape[-1] == 1:
            minima = frames.amin(0)[..., None]
        else:
            minima = _sliding_minimum(frames.movedim(0, -1), self._window_frames)
        return (minima * power_gains).clamp_max(_HIGHEST_FLOOR)


def _sliding_minimum(values: Tensor, width: int) -> Tensor:
    """Return the minimum of each run of `width` frames, by doubling the run."""
    run = 1
    while run < width:
        shift = min(run, width - run)
        values = torch.minimum(values[..., shift:], values[..., :-shift])
        run += shift
    return values
