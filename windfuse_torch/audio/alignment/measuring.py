"""How late the contact channel is throughout a recording: its start, its drift and its jumps."""

from collections.abc import Iterable, Sequence
from itertools import pairwise
from tempfile import SpooledTemporaryFile

import numpy as np
from torch import Tensor

from windfuse_torch.audio.alignment.following import CERTAIN, WINDOW, follow
from windfuse_torch.audio.alignment.matching import (
    ANALYTIC_RATE,
    DRIFTS,
    IN_STEP,
    MILLISECOND,
    Match,
    WhitenedSignal,
)
from windfuse_torch.audio.alignment.shifting import Alignment, Span

# Times and lags are in samples at ANALYTIC_RATE, except in spans.
_JUMP = 2.5 * MILLISECOND
_JUMP_COST = 0.8  # In heights of a window's best peak.
_DRIFT_ERROR = 100e-6  # How far the drift may be from its estimate.
_LEAST_DRIFT = 1.5 * MILLISECOND  # Over the whole recording.
_SMOOTHING = 30 * ANALYTIC_RATE
_STEP = ANALYTIC_RATE // 16  # A jump is placed to within this.


def find_alignment(acoustic: Iterable[Tensor], contact: Iterable[Tensor]) -> Alignment | None:
    """Take each channel as (time,) blocks at 16 kHz. Returns None if they seem unrelated."""
    with SpooledTemporaryFile(1 << 21) as one, SpooledTemporaryFile(1 << 21) as other:
        signals = (
            WhitenedSignal(acoustic, one, loud_only=False),
            WhitenedSignal(contact, other, loud_only=True),
        )
        runs = _steady_runs(matches := follow(*signals))
        if any(abs(match.lag) > IN_STEP for run in runs for match in run):
            runs = _steady_runs(max(_best_path(matches, drift) for drift in DRIFTS)[1])
        if not runs:
            return None
        drift = _common_drift(runs)
        spans = [_fitted(run, drift, signals[0].samples) for run in runs]
        for index, (before, after) in enumerate(pairwise(runs), 1):
            start = max(
                round(spans[index - 1].start * ANALYTIC_RATE), int(before[-1].time) - WINDOW
            )
            end = max(start + 1, min(int(after[0].time) + WINDOW, signals[0].samples))
            jump = _jump_time(*signals, spans[index - 1], spans[index], range(start, end))
            spans[index] = spans[index]._replace(start=jump / ANALYTIC_RATE)
        return Alignment(spans, drift, runs[0][0].time / ANALYTIC_RATE)


def _best_path(matches: Sequence[Match], drift: float) -> tuple[float, list[Match]]:
    """Choose among each match's peaks, for high peaks and few jumps. Returns the score too.

    On a narrow-band sensor, a peak one pitch period away can win in a window, but not for long.
    """
    peaks = [np.array(match.peaks).T for match in matches]
    lags = [match.lag + offsets for match, (offsets, _) in zip(matches, peaks, strict=True)]
    scores = peaks[0][1]
    choices = []
    for index, (one, other) in enumerate(pairwise(matches)):
        elapsed = other.time - one.time
        steps = lags[index + 1][:, None] - lags[index] - drift * elapsed
        totals = scores - _JUMP_COST * np.minimum(
            1, (steps / (_JUMP + _DRIFT_ERROR * elapsed)) ** 2
        )
        scores = totals.max(1) + peaks[index + 1][1]
        choices.append(totals.argmax(1))
    path = [int(scores.argmax())]
    for choice in reversed(choices):
        path.append(choice[path[-1]])
    chosen = zip(matches, lags, reversed(path), strict=True)
    return float(scores.max()), [match._replace(lag=each[place]) for match, each, place in chosen]


def _agree(one: Match, other: Match, drift: float, error: float) -> bool:
    """Whether two matches lie on one line of slope `drift`, give or take `error`."""
    elapsed = other.time - one.time
    return abs(other.lag - one.lag - drift * elapsed) <= _JUMP + error * elapsed


def _steady_runs(matches: Sequence[Match]) -> list[list[Match]]:
    """Split the matches at jumps, and leave out those that may be chance."""
    slopes = [
        (other.lag - one.lag) / max(other.time - one.time, 1)
        for one, other in pairwise(matches)
        if _agree(one, other, 0, DRIFTS[-1])
    ]
    drift = float(np.median(slopes)) if slopes else 0

    def split(kept: Iterable[Match]) -> list[list[Match]]:
        runs: list[list[Match]] = []
        for match in kept:
            if not (runs and _agree(runs[-1][-1], match, drift, _DRIFT_ERROR)):
                runs.append([])
            runs[-1].append(match)
        return runs

    runs = split(matches)
    runs = split(m for run in runs if len(run) > 1 or run[0].confidence >= CERTAIN for m in run)
    # A recorder does not jump away and come back to the very sample within a moment.
    outliers = [
        run[0]
        for before, run, after in zip(runs, runs[1:], runs[2:], strict=False)
        if len(run) == 1 and _agree(before[-1], after[0], drift, _DRIFT_ERROR)
    ]
    return split(match for run in runs for match in run if match not in outliers)


def _common_drift(runs: Sequence[Sequence[Match]]) -> float:
    """Return the least-squares slope that all runs share, or 0 if it adds up to little."""
    points = [np.array([match[:2] for match in run]) for run in runs]
    times, lags = np.concatenate([each - each.mean(0) for each in points]).T
    drift = float(times @ lags / max(times @ times, 1))
    length = sum(run[-1].time - run[0].time for run in runs)
    return drift if abs(drift) * length > _LEAST_DRIFT else 0


def _fitted(run: Sequence[Match], drift: float, samples: int) -> Span:
    """Smooth a run by local lines, since clocks wander, and continue it to both ends."""
    times, lags = np.array([match[:2] for match in run]).T
    knots = np.concatenate([[min(0, times[0])], times, [max(samples, times[-1])]])
    rest = lags - drift * times
    fitted = []
    for knot in knots:
        place = knot.clip(times[0], times[-1])
        near = slice(*np.searchsorted(times, [place - _SMOOTHING, place + _SMOOTHING]))
        offsets = times[near] - times[near].mean()
        # Few matches say little about a slope of their own.
        slope = offsets @ rest[near] / (offsets @ offsets + _SMOOTHING**2 / 2)
        fitted.append(rest[near].mean() + slope * (place - times[near].mean()) + drift * knot)
    curve = np.array(fitted)
    # Where there are no matches, the line's continuation is no evidence of a fault.
    if np.abs(curve[1:-1]).max() <= IN_STEP:
        curve[:] = 0
    elif not drift and np.ptp(curve) < _JUMP:
        curve[:] = np.median(lags)
    return Span(0, knots / ANALYTIC_RATE, curve / ANALYTIC_RATE)


def _jump_time(
    acoustic: WhitenedSignal, contact: WhitenedSignal, before: Span, after: Span, stretch: range
) -> int:
    """Return the time in `stretch` up to which `before` fits best, and from which `after` does."""

    def fit(span: Span, start: int) -> float:
        first = round(start + span.lag(start / ANALYTIC_RATE) * ANALYTIC_RATE) - MILLISECOND
        shifted = contact.read(first, _STEP + 2 * MILLISECOND).unfold(0, _STEP, 1)
        return float((shifted @ acoustic.read(start, _STEP).conj()).abs().max())

    starts = stretch[::_STEP]
    old, new = (np.array([fit(span, start) for start in starts]) for span in (before, after))
    # What the contact recorder lost fits neither, and lies just after the jump.
    middle = stretch.start / ANALYTIC_RATE
    lost = max(0, round((before.lag(middle) - after.lag(middle)) * ANALYTIC_RATE / _STEP))
    resumed = np.minimum(np.arange(len(starts)) + lost, len(starts))
    sums = [np.concatenate([[0], (each**2).cumsum()]) for each in (old, new)]
    return starts[int((sums[0][:-1] - sums[1][resumed]).argmax())]
