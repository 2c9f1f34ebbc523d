"""Little-endian samples to floats and back.

In NumPy, because libsndfile reaches memory through callbacks, and those swallow Ctrl-C.
"""

import io
from collections.abc import Iterable, Iterator
from functools import cache

import numpy as np
import soundfile

INTEGERS = {"PCM_U8": 1, "PCM_16": 2, "PCM_24": 3, "PCM_32": 4}
FLOATS = {"FLOAT": 4, "DOUBLE": 8}
COMPANDED = {"ULAW": 1, "ALAW": 1}
SAMPLE_BYTES = INTEGERS | FLOATS | COMPANDED


@cache
def _levels(subtype: str) -> np.ndarray:
    """Return what each byte of µ-law or A-law stands for."""
    codes = io.BytesIO(bytes(range(256)))
    layout = {"samplerate": 1, "channels": 1, "subtype": subtype, "format": "RAW"}
    return np.asarray(soundfile.read(codes, dtype="float32", **layout)[0])


def decode(data: bytes, subtype: str) -> np.ndarray:
    """Turn bytes of this sample type into float32 samples, with full scale at 1."""
    width = SAMPLE_BYTES[subtype]
    octets = np.frombuffer(data, np.uint8)
    if subtype in COMPANDED:
        return np.asarray(_levels(subtype)[octets])
    if subtype in FLOATS:
        with np.errstate(all="ignore"):  # What overflows is refused later, with its time.
            return octets.view(f"<f{width}").astype(np.float32)
    words = np.zeros((len(data) // width, 4), np.uint8)
    words[:, 4 - width :] = (octets ^ 128 if subtype == "PCM_U8" else octets).reshape(-1, width)
    return words.view("<i4")[:, 0].astype(np.float32) / 2**31


def encode(samples: np.ndarray, subtype: str) -> bytes:
    """Turn float samples into bytes of this sample type."""
    width = SAMPLE_BYTES[subtype]
    if subtype in COMPANDED:
        order = _levels(subtype).argsort().astype(np.uint8)
        rising = _levels(subtype)[order]
        return order[np.searchsorted((rising[1:] + rising[:-1]) / 2, samples)].tobytes()
    if subtype in FLOATS:
        return samples.astype(f"<f{width}").tobytes()
    full = 2.0 ** (8 * width - 1)
    words = (samples.astype(np.float64) * full).round().clip(-full, full - 1).astype("<i4")
    octets = words.view(np.uint8).reshape(-1, 4)[:, :width]
    return (octets ^ 128 if subtype == "PCM_U8" else octets).tobytes()


def decode_stream(
    data: Iterable[bytes], channels: int, subtype: str, low_24: bool = False
) -> Iterator[np.ndarray]:
    """Yield (channels, samples) for the whole frames that have arrived.

    `low_24` says that 24 bits lie in four bytes, which ALSA's S24_LE fills from the low end.
    """
    width = channels * SAMPLE_BYTES[subtype]
    pending = b""
    for part in data:
        pending += part
        whole = len(pending) // width * width
        ready = pending[:whole]
        pending = pending[whole:]
        if low_24:
            words = np.frombuffer(ready, "<i4")
            # The same header also heads samples at the high end, which leave the low byte empty.
            low_24 = bool((words & 255).any() or np.isin(words >> 24, (0, -1)).all())
            ready = (words << 8).tobytes() if low_24 else ready
        if ready:
            yield decode(ready, subtype).reshape(-1, channels).T
