"""PESQ, STOI and SI-SDR at 16 kHz. A metric that fails gives NaN and a reason, never a number."""

import math
import warnings
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
from torch import Tensor

from windfuse_torch.dsp.spectral import SAMPLE_RATE
from windfuse_torch.errors import import_extra, one_line
from windfuse_torch.reporting.tables import format_table

# pesq has room for 50 utterances, and overruns its arrays beyond that. Each needs 0.2 s of
# sound and as much silence, so pieces of this length are safe.
PIECE_SECONDS = 15
_STOI_PIECE_SECONDS = 300  # pystoi holds every segment in memory at once.
_PAUSE_LEVEL = 0.03  # A piece with less than this of the utterance's RMS holds no speech.
_SISDR_LIMIT = 60  # dB, either way: a perfect estimate would score infinity.
_NARROW_RATE = 8000
Metric = Callable[[np.ndarray, np.ndarray], float]  # Of the clean reference and the estimate.


class Scores(NamedTuple):
    """Each metric's value, and the reason for each value that is NaN."""

    values: dict[str, float]
    failures: dict[str, str]


def by_pieces(
    metric: Metric, clean: np.ndarray, estimate: np.ndarray, seconds: int = PIECE_SECONDS
) -> float:
    """Average a metric over equal pieces of up to `seconds`, without those where nobody speaks."""
    count = math.ceil(len(clean) / (seconds * SAMPLE_RATE))
    pieces = zip(np.array_split(clean, count), np.array_split(estimate, count), strict=True)
    pause = _PAUSE_LEVEL * clean.std()
    return float(np.mean([metric(*piece) for piece in pieces if piece[0].std() > pause]))


def _pesq(clean: np.ndarray, estimate: np.ndarray) -> float:
    pesq = import_extra("pesq", "eval", "PESQ").pesq
    return by_pieces(lambda a, b: pesq(SAMPLE_RATE, a, b, "wb"), clean, estimate)


def narrow_band_pesq(clean: np.ndarray, estimate: np.ndarray) -> float:
    """Return the PESQ of ITU-T P.862.1, for speech that was recorded at under 16 kHz."""
    pesq = import_extra("pesq", "eval", "PESQ").pesq
    resample = import_extra("scipy.signal", "eval", "PESQ").resample_poly

    def of_piece(*sounds: np.ndarray) -> float:
        narrow = (resample(each, _NARROW_RATE, SAMPLE_RATE) for each in sounds)
        return pesq(_NARROW_RATE, *narrow, "nb")

    return by_pieces(of_piece, clean, estimate)


def _stoi(clean: np.ndarray, estimate: np.ndarray) -> float:
    stoi = import_extra("pystoi", "eval", "STOI").stoi
    with warnings.catch_warnings():
        # On short input pystoi only warns, and returns 1e-5.
        warnings.filterwarnings("error", "Not enough STFT frames")
        return by_pieces(lambda a, b: stoi(a, b, SAMPLE_RATE), clean, estimate, _STOI_PIECE_SECONDS)


def _sisdr(clean: np.ndarray, estimate: np.ndarray) -> float:
    """Return the scale-invariant signal-to-distortion ratio in dB (Le Roux et al., 2019)."""
    target = clean * (clean @ estimate) / (clean @ clean)
    target_energy = target @ target
    least_error = target_energy * 10 ** (-_SISDR_LIMIT / 10)
    error_energy = max(np.square(estimate - target).sum(), least_error)
    return max(10 * math.log10(target_energy / error_energy), -_SISDR_LIMIT)


METRICS: dict[str, Metric] = {"pesq": _pesq, "stoi": _stoi, "sisdr": _sisdr}
LABELS = {"pesq": "PESQ", "stoi": "STOI", "sisdr": "SI-SDR", "mos": "MOS", "wer": "WER"}
DIGITS = {"pesq": 2, "stoi": 3, "sisdr": 1, "mos": 2, "wer": 1}
# The worst value of each, which an output gets if it cannot be scored.
FLOORS = {"pesq": 1.0, "stoi": 0.0, "sisdr": float(-_SISDR_LIMIT), "mos": 1.0, "wer": 100.0}


def gain(metric: str, before: float, after: float) -> float:
    """Return the change of a score, positive if one of ours is for the better."""
    return before - after if metric == "wer" else after - before


def digits_for(metric: str, value: float) -> int:
    """Return how many decimals to show. The scale of a user's metric is known by its value alone.

    >>> digits_for("pesq", 0.001), digits_for("own", -23.456), digits_for("own", 0.00123)
    (2, 2, 6)
    """
    if metric in DIGITS or not (value and math.isfinite(value)):
        return DIGITS.get(metric, 3)
    return min(max(3 - math.floor(math.log10(abs(value))), 0), 9)


def score(clean: Tensor, estimate: Tensor, metrics: Mapping[str, Metric] = METRICS) -> Scores:
    """Score a (time,) estimate against its clean reference."""
    reference, signal = (part.detach().cpu().double().numpy() for part in (clean, estimate))
    return score_arrays(reference, signal, metrics)


def score_arrays(clean: np.ndarray, estimate: np.ndarray, metrics: Mapping[str, Metric]) -> Scores:
    """`score` without torch, which a forked process must not call."""
    reference, signal = clean.astype(float), estimate.astype(float)
    scores = Scores({}, {})
    for name, metric in metrics.items():
        try:
            if not (reference.any() and signal.any() and np.isfinite(signal).all()):
                raise ValueError("a signal is silent or not finite")
            value = metric(reference, signal)
            if not math.isfinite(value):
                raise ValueError("the result is not finite")
        except (ValueError, RuntimeError, RuntimeWarning) as error:
            value = math.nan
            raw = error.args[0] if error.args else None  # pesq gives its reasons as bytes.
            scores.failures[name] = raw.decode() if isinstance(raw, bytes) else one_line(error)
        scores.values[name] = value
    return scores


def comparison(before: Mapping[str, float], after: Mapping[str, float]) -> list[list[str]]:
    """Return a table with a row for each metric, under a head."""
    rows = [["", "before", "after", "gain"]]
    for metric in before:
        old, new = before[metric], after[metric]
        digits = DIGITS[metric]
        cells = [f"{old:.{digits}f}", f"{new:.{digits}f}", f"{new - old:+.{digits}f}"]
        rows.append([LABELS[metric], *("n/a" if "nan" in cell else cell for cell in cells)])
    return rows


def before_and_after(before: Mapping[str, float], after: Mapping[str, float]) -> str:
    """Return two sets of scores and their differences, as a table of text."""
    return format_table(comparison(before, after))
