"""A peak limiter, which keeps sound within the range of an integer format without clipping it."""

import warnings
from collections.abc import Iterable, Iterator

import numpy as np
from torch import Tensor

from windfuse_torch.audio.pcm import FLOATS
from windfuse_torch.errors import WindFuseWarning

_ATTACK = 500.0  # dB per second.
_RELEASE = 3.0  # dB per second. So slow that a voice's syllables keep their balance.
_LOOK_AHEAD_SECONDS = 0.05


def limited(
    blocks: Iterable[Tensor], rate: int, subtype: str, name: object, live: bool = False
) -> Iterator[np.ndarray]:
    """Map (time,) or (channels, time) blocks to (channels, time), and warn if they were limited.

    The gain falls ahead of a peak and recovers after it, along straight lines in dB. All channels
    share it. Floats, and sound within full scale, pass unchanged. If `live`, no samples are held
    back, so the gain can fall only from the start of the peak's block.
    """
    arrays = (np.atleast_2d(block.detach().cpu().numpy()) for block in blocks)
    if subtype in FLOATS:
        yield from arrays
        return
    attenuation = highest = 0.0  # dB
    look_ahead = 0 if live else round(_LOOK_AHEAD_SECONDS * rate)
    for samples, count in _with_future(arrays, look_ahead):
        if count and (attenuation or np.abs(samples).max() > 1):
            curve = _attenuations(samples, rate, attenuation)[:count]
            attenuation = float(curve[-1])
            highest = max(highest, float(curve.max()))
            # Rounding may leave a peak a hair over.
            yield (samples[:, :count] * 10 ** (-curve / 20)).astype(samples.dtype).clip(-1, 1)
        else:
            yield samples[:, :count]
    if highest:
        notice = (
            f"{name}: peaks up to {max(highest, 0.1):.1f} dB over full scale were limited; "
            "a WAV with --float keeps them"
        )
        warnings.warn(notice, WindFuseWarning, stacklevel=2)


def _with_future(blocks: Iterable[np.ndarray], look_ahead: int) -> Iterator[tuple[np.ndarray, int]]:
    """Yield (channels, time) samples, and how many of them are due. The rest come again."""
    held = None
    for block in blocks:
        samples = block if held is None else np.concatenate([held, block], axis=-1)
        count = max(0, samples.shape[-1] - look_ahead)
        held = samples[:, count:]
        yield samples, count
    if held is not None and held.size:
        yield held, held.shape[-1]


def _attenuations(samples: np.ndarray, rate: int, before: float) -> np.ndarray:
    """Return the attenuation of each sample in dB, (time,), given that of the one `before`."""
    peaks = np.abs(samples).max(0).astype(np.float64)
    needed = 20 * np.log10(np.maximum(peaks, 1))
    seconds = np.arange(1, len(needed) + 1) / rate
    # A running maximum of tilted values is the upper envelope of lines that fall at that tilt.
    release = _RELEASE * seconds
    after_peaks = np.maximum(np.maximum.accumulate(needed + release), before) - release
    attack = _ATTACK * seconds
    before_peaks = np.maximum.accumulate((needed - attack)[::-1])[::-1] + attack
    return np.asarray(np.maximum(after_peaks, before_peaks).clip(min=0))
