"""Restores clipped peaks from a safety copy: the same signal, recorded at a lower gain.

The copy's gain and delay are fitted by least squares to the samples that are well under the
clipping level, anew for each second that clips. So nothing needs to be known of the channels.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

_PIECE_SECONDS = 1.0
_HISTORY_SECONDS = 0.25
_LONGEST_DELAY = 0.01  # Seconds
_FEWEST_SAMPLES = 256
# Amplitudes, as shares of a channel's peak.
_PLATEAU = 0.95  # Clipping piles samples up above this, also after lossy coding.
_LINEAR = 0.6  # Up to here the channel is trusted. From here to the plateau the copy takes over.
_OVERSHOOT = 1.05  # The copy has to show a peak this high.
_CEILING = (
    0.7  # Of the highest peak so far. Clipping happens at the top, so lower pieces have none.
)
_PLATEAU_SECONDS = 0.0003  # The least time on the plateau, within a piece.
_LEAST_GAIN = 1.4  # 3 dB
_LARGEST_RESIDUAL = 10 ** (-17 / 10)  # Of the fit. Two microphones differ by more.


class SafetyCopies:
    """Takes (channels, samples) blocks. Only `channels` are restored, or serve as copies."""

    def __init__(self, channels: Sequence[int], rate: int) -> None:
        self.restored: dict[int, int] = {}  # Each channel with its copy.
        self._channels = list(channels)
        self._rate = rate
        self._reach = round(_LONGEST_DELAY * rate)
        self._history = torch.zeros(len(channels), 0)
        self._highest = torch.zeros(len(channels), 1)

    def blocks(self, blocks: Iterable[Tensor]) -> Iterator[Tensor]:
        """Restore a file's blocks, each with the start of the next, where a late copy ends."""
        source = iter(blocks)
        block = next(source, None)
        while block is not None:
            following = next(source, None)
            yield self.restore(block, following)
            block = following

    def restore(self, block: Tensor, following: Tensor | None = None) -> Tensor:
        """Return the block with its peaks restored, without delay."""
        if len(self._channels) < 2:
            return block
        future = block[:, :0] if following is None else following[:, : self._reach]
        parts = [self._history, block[self._channels], future[self._channels]]
        samples = torch.cat(parts, dim=-1)
        first = self._history.shape[-1]
        end = first + block.shape[-1]
        history = round(_HISTORY_SECONDS * self._rate)
        self._history = samples[:, max(0, end - history) : end]
        piece = round(_PIECE_SECONDS * self._rate)
        result = block
        for start in range(first, end, piece):
            stop = min(start + piece, end)
            origin = max(0, start - history)
            for row, whole in self._restored_rows(samples[:, origin : stop + self._reach]):
                result = block.clone() if result is block else result
                new = whole[start - origin : stop - origin]
                result[self._channels[row], start - first : stop - first] = new
        return result

    def report(self, inform: Callable[[str], None]) -> None:
        """Tell which channels have been restored."""
        for channel, copy in sorted(self.restored.items()):
            inform(f"channel {channel} is clipped, and was restored from its copy, channel {copy}")

    def _restored_rows(self, samples: Tensor) -> Iterator[tuple[int, Tensor]]:
        """Yield each clipped row that has a copy, with its restored (samples,)."""
        if samples.shape[-1] < _FEWEST_SAMPLES:
            return
        sizes = samples.abs()
        peaks = sizes.amax(-1, keepdim=True)
        self._highest = self._highest.maximum(peaks)
        on_plateau = (sizes > _PLATEAU * peaks).sum(-1) > max(2, _PLATEAU_SECONDS * self._rate)
        on_plateau &= (peaks > _CEILING * self._highest)[:, 0]
        for row in on_plateau.nonzero()[:, 0].tolist():
            fits = self._copies(samples, row, sizes[row] < _LINEAR * peaks[row])
            # A copy may clip too, so the one that reaches highest is the best.
            best = max(fits, key=lambda fit: float(fit[1].abs().max()), default=None)
            if best is None or best[1].abs().max() < _OVERSHOOT * peaks[row]:
                continue
            self.restored[self._channels[row]] = self._channels[best[0]]
            weight = (best[1].abs() / peaks[row] - _LINEAR) / (_PLATEAU - _LINEAR)
            yield row, samples[row].lerp(best[1], weight.clamp(0, 1))

    def _copies(self, samples: Tensor, row: int, linear: Tensor) -> Iterator[tuple[int, Tensor]]:
        """Yield the rows that match `row` where it is `linear`, each at its gain and time."""
        own = samples[row]
        count = len(own)
        energies = samples.square().sum(-1)
        rivals = [c for c in range(len(samples)) if c != row and energies[c] > 0]
        if not rivals or linear.sum() < _FEWEST_SAMPLES / 4:
            return
        reach = min(self._reach, count // 4)
        size = 1 << (count + reach).bit_length()
        spectra = torch.fft.rfft(samples[[row, *rivals]], size)
        correlations = torch.fft.irfft(spectra[1:] * spectra[:1].conj()).roll(reach, -1)
        delays = correlations[:, : 2 * reach + 1].abs().argmax(-1) - reach
        for rival, delay in zip(rivals, delays.tolist(), strict=True):
            copy = pad(samples[rival], (-delay, delay))
            known = linear & pad(torch.ones_like(linear), (-delay, delay))
            target = own[known]
            source = copy[known]
            gain = target @ source / (source @ source)
            residual = (target - gain * source).square().sum() / (target @ target)
            if gain.abs() > _LEAST_GAIN and residual < _LARGEST_RESIDUAL:
                yield rival, gain * copy
