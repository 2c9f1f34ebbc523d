"""Time averages for the RTF and the noise PSD: over a block offline, recursive when streaming.

Values are (batch, ..., T). Frames of zeros count as absent.
"""

from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from windfuse_torch.functional.rtf import channel_level
from windfuse_torch.functional.running import frame_decay, running_mean
from windfuse_torch.functional.spectral import power, without_rumble

_REACH = 64  # Frames on each side in which a block seeks a pause: about a second.
_WINDOW = 120  # Frames that a live window holds. After 1.9 s nothing lingers in it.
_MEMORY = frame_decay(2)
_TINY, _HIGHEST_FLOOR, _ABSENT = 1e-9, 1e9, 1e30
FAINTEST_LEVEL = 1e-7  # After digital silence there is no level; this keeps what follows finite.


def _triangle(size: int, reach: int, like: Tensor) -> Tensor:
    steps = torch.arange(size, dtype=like.dtype, device=like.device)
    return (reach + 1 - (steps[:, None] - steps).abs()).relu()


class BlockStatistics:
    """Statistics over a whole block. Each has a `name`, under which a stream keeps its state."""

    present: Tensor  # (batch, 1, T): 1, or 0 for a frame that is absent
    gains: Tensor  # (batch, 2, 1, T or 1): what brings each channel to its coding level
    tilt: Tensor  # (batch, 1, T or 1): how the gains scale H, up to a constant

    def __init__(self) -> None:
        self._blurs: dict[int, Tensor] = {}

    def admit(self, spectra: Tensor, levels: Tensor) -> Tensor:
        """Take the next complex (batch, 2, F, T) frames, and return them at the (2,) `levels`."""
        spectra = without_rumble(spectra)
        self.present = (power(spectra).sum((1, 2))[:, None] > 0).to(levels.dtype)
        self._set_gains(spectra, levels[:, None, None])
        return spectra * self.gains

    def _set_gains(self, spectra: Tensor, levels: Tensor) -> None:
        self.gains = levels / channel_level(spectra)
        self.tilt = torch.ones_like(self.gains[:, 0])

    def across_bins(self, values: Tensor, reach: int) -> Tensor:
        if reach not in self._blurs:
            kernel = _triangle(values.shape[-2], reach, values)
            self._blurs[reach] = kernel / kernel.sum(0)
        return (values.mT @ self._blurs[reach]).mT

    def total(self, name: str, values: Tensor) -> Tensor:
        """Return the long-term sum, as (batch, ..., 1) or for each frame."""
        return values.sum(-1, keepdim=True)

    def smooth(self, name: str, values: Tensor, reach: int = 1) -> Tensor:
        """Return the mean over about 2 * `reach` + 1 frames."""
        present = self.present if values.ndim == 3 else self.present[:, None]
        kernel = _triangle(values.shape[-1], reach, values)
        return (values * present) @ kernel / (present @ kernel + _TINY)

    def window(self, name: str, values: Tensor, order: int = 1) -> Tensor:
        """Return a tapered sum over a few seconds, with the taper raised to `order`."""
        return values @ _triangle(values.shape[-1], 2 * _REACH, values) ** order

    def minimum(self, name: str, values: Tensor) -> Tensor:
        """Return the minimum of (batch, 2, F, T) values over about two seconds."""
        padded = pad(self._hiding_absent(values), (_REACH, _REACH), value=_ABSENT)
        return _minima(padded, 2 * _REACH + 1).clamp_max(_HIGHEST_FLOOR)

    def _hiding_absent(self, values: Tensor) -> Tensor:
        return torch.where(self.present[:, None] > 0, values, _ABSENT)


class RecursiveStatistics(BlockStatistics):
    """The frames up to the present one, so that no result depends on how the input is cut."""

    def __init__(self) -> None:
        super().__init__()
        self._kept: dict[str, Tensor] = {}
        self._tapers: dict[int, Tensor] = {}

    def _set_gains(self, spectra: Tensor, levels: Tensor) -> None:
        level = channel_level(spectra, partial(self.window, "level"))
        self.gains = levels / level.clamp_min(FAINTEST_LEVEL)
        tilt = (self.gains[:, 1] / self.gains[:, 0]).clamp(1e-6, 1e6)
        earlier = torch.cat([self._kept.get("tilt", tilt[..., :1]), tilt[..., :-1]], dim=-1)
        self.tilt, self._kept["tilt"] = tilt, tilt[..., -1:]
        # When the sensor turns quieter, its louder past would outweigh it for many seconds.
        self._decays = _MEMORY * (earlier / tilt).clamp_max(1) ** 3

    def _with_past(self, name: str, values: Tensor, start: float) -> Tensor:
        """Return (_WINDOW - 1 + T, ...): time comes first, so that each frame is one copy."""
        frames = values.movedim(-1, 0)
        if name not in self._kept:
            self._kept[name] = frames.new_full((_WINDOW - 1, *frames.shape[1:]), start)
        frames = torch.cat([self._kept[name], frames])
        self._kept[name] = frames[1 - _WINDOW :]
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

    def smooth(self, name: str, values: Tensor, reach: int = 1) -> Tensor:
        decay, carried = reach / (reach + 2), self._kept.get(name, values[..., :1])
        if values.shape[-1] == 1:
            means = torch.lerp(values, carried, decay)
        else:
            means = running_mean(values.movedim(-1, 1), carried.movedim(-1, 1), decay).movedim(
                1, -1
            )
        self._kept[name] = means[..., -1:]
        return means

    def window(self, name: str, values: Tensor, order: int = 1) -> Tensor:
        if order not in self._tapers:
            age = torch.arange(_WINDOW - 1, -1, -1, dtype=values.dtype, device=values.device)
            self._tapers[order] = (1 - (age / _WINDOW) ** 3)[None] ** order
        taper, count = self._tapers[order], values.shape[-1]
        if count > 1:  # Each row is the one above, a frame later.
            taper = pad(taper, (0, count)).repeat(1, count)
            taper = taper[:, :-count].view(count, -1)
        sums = taper @ self._with_past(name, values, 0).flatten(1)
        return sums.view(count, *values.shape[:-1]).movedim(0, -1)

    def minimum(self, name: str, values: Tensor) -> Tensor:
        units = self.gains * self.gains  # The past is kept at the input's level.
        frames = self._with_past(name, self._hiding_absent(values / units), _ABSENT)
        one = values.shape[-1] == 1
        least = frames.amin(0)[..., None] if one else _minima(frames.movedim(0, -1), _WINDOW)
        return (least * units).clamp_max(_HIGHEST_FLOOR)


def _minima(values: Tensor, width: int) -> Tensor:
    """Return the minimum of each run of `width` frames, by doubling the run."""
    run = 1
    while run < width:
        shift = min(run, width - run)
        values, run = torch.minimum(values[..., shift:], values[..., :-shift]), run + shift
    return values
