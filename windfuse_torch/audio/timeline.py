"""Lays decoded frames out by their timestamps, so that the sound stays with the picture."""

from collections import deque
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from windfuse_torch.audio.source import BLOCK, Piece, check_length

# Seconds by which the sound may leave its timestamps.
_GAP = 0.01
_OVERLAP = 0.03
_LATE_START = 0.001
# Beyond these, the clock itself has jumped.
_LONGEST_GAP = 3600
_LONGEST_OVERLAP = 1
_AGREEING_FRAMES = 8  # Frames that must agree on either, since single timestamps jitter.


class Frame(NamedTuple):
    """Decoded (channels, samples), and their timestamp in seconds if they have one."""

    time: float | None
    rate: int
    samples: np.ndarray

    @property
    def seconds(self) -> float:
        return self.samples.shape[-1] / self.rate


def in_time(path: Path, frames: Iterator[Frame], origin: float, video: bool) -> Iterator[Piece]:
    """Fill a late start and gaps with silence. Only a picture is a reason to cut an overlap."""
    waiting = deque(islice(frames, _AGREEING_FRAMES))
    clock = origin
    tolerance = _LATE_START
    while waiting:
        leads = []
        due = clock
        for frame in waiting:
            if frame.time is not None:
                leads.append(frame.time - due)
            due += frame.seconds
        time, rate, samples = waiting.popleft()
        waiting.extend(islice(frames, 1))
        if time is not None and min(leads) > _LONGEST_GAP:
            origin = origin + time - clock
            clock = time
        elif time is not None and min(leads) > tolerance:
            check_length(path, time - origin)
            # The frame's own time is the most exact, unless the others contradict it.
            missing = round((leads[0] if leads[0] < min(leads) + _GAP else min(leads)) * rate)
            for done in range(0, missing, BLOCK):
                yield rate, np.zeros((len(samples), min(BLOCK, missing - done)), np.float32)
            clock += missing / rate
        elif time is not None and max(leads) < -_OVERLAP:
            if video and max(leads) > -_LONGEST_OVERLAP:
                samples = samples[:, round(-max(leads) * rate) :]
            else:
                clock = time
        yield rate, samples
        clock = clock + samples.shape[-1] / rate
        tolerance = _GAP
