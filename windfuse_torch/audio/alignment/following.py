"""Tracks the lag between two channels from window to window."""

from collections.abc import Iterator, Sequence
from itertools import chain, pairwise

from windfuse_torch.audio.alignment.matching import (
    ANALYTIC_RATE,
    DRIFTS,
    IN_STEP,
    Match,
    WhitenedSignal,
    find_match,
)

FARTHEST_SECONDS = 65
WINDOW = 4 * ANALYTIC_RATE
# Unrelated channels reach a confidence of about 4; real pairs mostly 10 or more, in a gale 5.
CERTAIN = 7.0
_LIKELY = 5.5
_NEAR_TRIES = 12  # The loudest windows, in which the first match is sought close by.
_FAR_TRIES = 3
_MOST_SKIPPED = 15  # Windows between far searches.
_NEAR = ANALYTIC_RATE
_FAR = FARTHEST_SECONDS * ANALYTIC_RATE


def follow(acoustic: WhitenedSignal, contact: WhitenedSignal) -> list[Match]:
    """Return how late the contact channel is, at the acoustic times where that shows.

    The windows are cut from the contact channel, whose level tells where the wearer speaks. The
    search starts at the loudest and works outwards, so that no other sound leads it astray.
    """
    if min(acoustic.samples, contact.samples) < ANALYTIC_RATE // 4:
        return []
    count = max(1, round(contact.samples / WINDOW))
    edges = (contact.samples * index // count for index in range(count + 1))
    windows = [range(*pair) for pair in pairwise(edges)]
    loudest = sorted(windows, key=contact.level, reverse=True)
    tries = chain(
        ((each, _near(contact, acoustic, each, 0)) for each in loudest[:_NEAR_TRIES]),
        ((each, find_match(contact, acoustic, each, 0, _FAR)) for each in loudest[:_FAR_TRIES]),
    )
    seeds = ((windows.index(each), match) for each, match in tries if match.confidence >= CERTAIN)
    index, seed = next(seeds, (0, None))
    speech_level = contact.level(loudest[count // 10]) / 5
    if seed is None:
        found = list(_onwards(contact, acoustic, windows, None, speech_level))
    else:
        ways = windows[index::-1], windows[index:]
        found = [seed, *chain(*(_onwards(contact, acoustic, w, seed, speech_level) for w in ways))]
    return sorted(match.mirrored() for match in found)


def _near(contact: WhitenedSignal, acoustic: WhitenedSignal, window: range, lag: float) -> Match:
    """Find a window of the contact channel within a second of `lag`."""
    if abs(lag) <= IN_STEP:  # Most recordings are in step, and that is quick to confirm.
        match = find_match(contact, acoustic, window, lag, _NEAR, drifts=[0])
        if match.confidence >= CERTAIN and abs(match.lag) <= IN_STEP:
            return match
    return find_match(contact, acoustic, window, lag, _NEAR)


def _onwards(
    contact: WhitenedSignal,
    acoustic: WhitenedSignal,
    windows: Sequence[range],
    seed: Match | None,
    speech: float,
) -> Iterator[Match]:
    """Go on from the first window, whose match `seed` is. Search far if nothing near fits."""
    lag, held = (seed.lag, [windows[0]]) if seed else (0.0, [])
    misses = next_search = 0
    for index, window in enumerate(windows[len(held) :], len(held)):
        match = _near(contact, acoustic, window, lag)
        if match.confidence < _LIKELY and index >= next_search and contact.level(window) > speech:
            # This is slow, so it grows rarer while it finds nothing, as with a dead sensor.
            misses += 1
            next_search = index + 1 + min(misses // 2, _MOST_SKIPPED)
            far = find_match(contact, acoustic, window, lag, _FAR)
            following = windows[index + 1 : index + 3]
            # A lag that also fits where another held comes from a sound that repeats, not from a
            # jump. The jump may lie inside the last of those.
            earlier = held[:-1][:: -max(1, (len(held) - 1) // 3)]
            if (
                far.confidence >= _LIKELY
                and (far.confidence >= CERTAIN or _fits(contact, acoustic, following, far))
                and not _fits(contact, acoustic, earlier, far)
            ):
                match = far._replace(confidence=max(far.confidence, CERTAIN))
        if match.confidence >= CERTAIN:
            lag = match.lag
            misses = 0
            next_search = 0
            held.append(window)
        if match.confidence >= _LIKELY:
            yield match


def _fits(
    contact: WhitenedSignal, acoustic: WhitenedSignal, windows: Sequence[range], match: Match
) -> bool:
    """Whether one of the windows shows the lag of `match` too."""
    for window in windows:
        found = find_match(contact, acoustic, window, match.lag, _NEAR)
        allowed = IN_STEP + DRIFTS[-1] * abs(found.time - match.time)
        if found.confidence >= _LIKELY and abs(found.lag - match.lag) < allowed:
            return True
    return False
