"""The paper's STFT: 16 kHz, 32 ms square-root Hann frames, 50 % overlap."""

import torch
from torch import Tensor
from torch.nn.functional import pad

SAMPLE_RATE = 16_000
FRAME = 512
HOP = FRAME // 2
BINS = FRAME // 2 + 1
RUMBLE_BINS = 2


def window(like: Tensor) -> Tensor:
    return torch.hann_window(FRAME, dtype=like.dtype, device=like.device).sqrt()


def frame_count(samples: int) -> int:
    """Return how many frames it takes to cover every sample twice."""
    return -(-samples // HOP) + 1


def remove_offset(frames: Tensor, taper: Tensor) -> Tensor:
    """Subtract from (..., FRAME) frames their Hann-weighted mean.

    The square-root window would spread a DC offset over many bins.
    """
    return frames - (frames @ (taper.square() / HOP)).unsqueeze(-1)


def overlap_add(frames: Tensor) -> Tensor:
    """Join (..., T, FRAME) windowed frames into the (..., (T - 1) * HOP) samples they complete."""
    return (frames[..., 1:, :HOP] + frames[..., :-1, HOP:]).flatten(-2)


def stft(waveform: Tensor, *, keep_offset: bool = True) -> Tensor:
    """Transform (..., time) into a complex (..., 257, T) spectrum, without scaling.

    >>> stft(torch.zeros(64_000)).shape
    torch.Size([257, 251])
    """
    samples = waveform.shape[-1]
    padded = pad(waveform, (HOP, frame_count(samples) * HOP - samples))
    frames, taper = padded.unfold(-1, FRAME, HOP), window(waveform)
    if not keep_offset:
        frames = remove_offset(frames, taper)
    return torch.fft.rfft(frames * taper).mT


def istft(spectrum: Tensor, length: int | None = None) -> Tensor:
    """Invert `stft`: complex (..., 257, T) to (..., length).

    >>> waveform = torch.randn(1000)
    >>> torch.allclose(istft(stft(waveform), 1000), waveform, atol=1e-5)
    True
    """
    frames = torch.fft.irfft(spectrum.mT, FRAME)
    return overlap_add(frames * window(frames))[..., :length]


def power(spectrum: Tensor) -> Tensor:
    return spectrum.real.square() + spectrum.imag.square()


def triangular_bands(centres: Tensor) -> Tensor:
    """Return (bands, 257) weights that interpolate linearly between rising `centres`, in bins."""
    bins = torch.arange(BINS, dtype=centres.dtype, device=centres.device)
    gaps = centres.diff()[:, None]
    rising = pad((bins - centres[:-1, None]) / gaps, (0, 0, 1, 0), value=1.0)
    falling = pad((centres[1:, None] - bins) / gaps, (0, 0, 0, 1), value=1.0)
    return torch.minimum(rising, falling).clamp(0, 1)


def without_rumble(spectrum: Tensor) -> Tensor:
    """Clear the two bins of (..., F, T) that lie under 60 Hz, where there is wind but no speech."""
    return pad(spectrum[..., RUMBLE_BINS:, :], (0, 0, RUMBLE_BINS, 0))
