"""The STFT at 16 kHz, with square-root Hann frames and 50 % overlap, and its units.

The paper's frame, which is the default, has 512 samples. A spectrum with F bins comes from frames
of 2 (F − 1) samples, so code that is given a spectrum needs no further argument to convert its
bands from hertz and its time constants from seconds.
"""

from numbers import Integral

import torch
from torch import Tensor
from torch.nn.functional import pad

from windfuse_torch.errors import WindFuseError

SAMPLE_RATE = 16_000
FRAME = 512
HOP = FRAME // 2
BINS = FRAME // 2 + 1
SHORTEST_FRAME = 128
LONGEST_FRAME = 1024
RUMBLE_HERTZ = 62.5  # Under it there is wind, but no speech.


def check_frame(frame: object) -> int:
    """Return a valid frame length as an `int`, or raise."""
    if isinstance(frame, Integral):
        samples = int(frame)
        if samples % 2 == 0 and SHORTEST_FRAME <= samples <= LONGEST_FRAME:
            return samples
    raise WindFuseError(
        f"frame must be an even number of samples from {SHORTEST_FRAME} to {LONGEST_FRAME}, "
        f"got {frame!r}"
    )


def frame_length(bins: int) -> int:
    """Return the samples in a frame whose spectrum has this many bins."""
    return 2 * max(1, int(bins) - 1)


def bins_in(hertz: float, frame: int = FRAME) -> int:
    """Return the nearest whole number of bins to a frequency or a bandwidth."""
    return round(hertz * frame / SAMPLE_RATE)


def frames_in(seconds: float, frame: int = FRAME) -> int:
    """Return the nearest whole number of hops to a duration, but at least one."""
    return max(1, round(seconds * SAMPLE_RATE / (frame // 2)))


def frequency_band(edges: tuple[float, float], bins: int) -> slice:
    """Return the bins from the lower edge, in hertz, up to the upper one: at least one."""
    low, high = (bins_in(edge, frame_length(bins)) for edge in edges)
    return slice(low, max(high, low + 1))


def rumble_bins(bins: int) -> int:
    """Return how many of the lowest bins hold no speech. In a short frame, even the first does."""
    return int(RUMBLE_HERTZ * frame_length(bins) / SAMPLE_RATE)


def window(like: Tensor, frame: int = FRAME) -> Tensor:
    """Return the square-root Hann window, (frame,), with the type and device of `like`."""
    return torch.hann_window(frame, dtype=like.dtype, device=like.device).sqrt()


def frame_count(samples: int, frame: int = FRAME) -> int:
    """Return how many frames it takes to cover every sample twice."""
    return -(-samples // (frame // 2)) + 1


def offset_weights(like: Tensor, frame: int) -> Tensor:
    """Return the Hann weights whose sum over the samples up to a frame's end is its DC offset.

    They span at least 32 ms, because a shorter mean would follow the voice's fundamental.
    """
    span = max(frame, FRAME)
    return window(like, span).square() / (span // 2)


def frames_without_offset(samples: Tensor, frame: int, weights: Tensor) -> Tensor:
    """Cut (..., time) into (..., T, frame) frames, each less its DC offset.

    The square-root window would spread an offset over many bins. The first frame ends at the
    sample `len(weights)`, where `weights` are the `offset_weights`.
    """
    spans = samples.unfold(-1, len(weights), frame // 2)
    return spans[..., -frame:] - (spans @ weights).unsqueeze(-1)


def overlap_add(frames: Tensor) -> Tensor:
    """Join (..., T, frame) windowed frames into the (..., (T - 1) * hop) samples they complete."""
    hop = frames.shape[-1] // 2
    return (frames[..., 1:, :hop] + frames[..., :-1, hop:]).flatten(-2)


def stft(waveform: Tensor, *, frame: int = FRAME, keep_offset: bool = True) -> Tensor:
    """Transform (..., time) into a complex (..., frame // 2 + 1, T) spectrum, without scaling.

    Args:
        frame: the frame length in samples, an even number from 128 to 1024
        keep_offset: False removes each frame's DC offset, as the methods do

    >>> stft(torch.zeros(64_000)).shape
    torch.Size([257, 251])
    """
    frame = check_frame(frame)
    hop = frame // 2
    samples = waveform.shape[-1]
    missing = frame_count(samples, frame) * hop - samples
    if keep_offset:
        frames = pad(waveform, (hop, missing)).unfold(-1, frame, hop)
    else:
        weights = offset_weights(waveform, frame)
        frames = frames_without_offset(pad(waveform, (len(weights) - hop, missing)), frame, weights)
    return torch.fft.rfft(frames * window(waveform, frame)).mT


def inverse_rfft(spectrum: Tensor, size: int) -> Tensor:
    """Map complex (..., size // 2 + 1) to the real (..., size) signal, for an even `size`.

    A real signal has no imaginary part at DC and at Nyquist. The CPU's transform ignores those,
    but cuFFT's result is undefined unless they are zero.
    """
    if not spectrum.is_cpu:
        spectrum = torch.complex(spectrum.real, pad(spectrum.imag[..., 1:-1], (1, 1)))
    signal: Tensor = torch.fft.irfft(spectrum, size)
    return signal


def istft(spectrum: Tensor, length: int | None = None) -> Tensor:
    """Invert `stft`: complex (..., F, T) to (..., length). The frame length follows from F.

    >>> waveform = torch.randn(1000)
    >>> torch.allclose(istft(stft(waveform), 1000), waveform, atol=1e-5)
    True
    """
    frame = frame_length(spectrum.shape[-2])
    frames = inverse_rfft(spectrum.mT, frame)
    return overlap_add(frames * window(frames, frame))[..., :length]


def power(spectrum: Tensor) -> Tensor:
    """Return the squared magnitude of a complex tensor, with a finite gradient at zero."""
    return spectrum.real.square() + spectrum.imag.square()


def triangular_bands(centres: Tensor) -> Tensor:
    """Return (bands, 257) weights that interpolate linearly between rising `centres`, in bins."""
    bins = torch.arange(BINS, dtype=centres.dtype, device=centres.device)
    gaps = centres.diff()[:, None]
    rising = pad((bins - centres[:-1, None]) / gaps, (0, 0, 1, 0), value=1.0)
    falling = pad((centres[1:, None] - bins) / gaps, (0, 0, 0, 1), value=1.0)
    return torch.minimum(rising, falling).clamp(0, 1)


def without_rumble(spectrum: Tensor) -> Tensor:
    """Return a (..., F, T) spectrum whose `rumble_bins` are zero."""
    count = rumble_bins(spectrum.shape[-2])
    return pad(spectrum[..., count:, :], (0, 0, count, 0))
