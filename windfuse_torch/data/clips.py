"""Decoded clips in a temporary file, so that a corpus may be larger than memory."""

import gc
import os
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from windfuse_torch.errors import WindFuseError

_ALIGNMENT_BYTES = 64  # As torch aligns its own tensors.

# What decoding leaves to the collector owns threads, and a forked worker would hang freeing it.
if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=gc.collect)


class Clips(Sequence[Tensor]):
    """A list of float32 tensors, mapped from a file that goes when the process ends.

    The system keeps in memory as much of it as there is room for. Worker processes that are
    forked share it, and those that are spawned get a copy each.
    """

    def __init__(self, clips: Iterable[Tensor | np.ndarray] = ()) -> None:
        places = []
        self._clips: list[Tensor] = []
        with tempfile.TemporaryFile(buffering=0) as file:
            for clip in clips:
                samples = np.ascontiguousarray(np.asarray(clip), np.float32)
                places.append((file.tell(), samples.shape))
                _append(file, samples)
            if places:
                whole = np.memmap(file, np.uint8, "r+")
                views = (np.ndarray(shape, np.float32, whole, start) for start, shape in places)
                self._clips = [torch.from_numpy(view) for view in views]

    def __len__(self) -> int:
        return len(self._clips)

    def __getitem__(self, index: Any) -> Any:
        return self._clips[index]

    def __iter__(self) -> Iterator[Tensor]:
        return iter(self._clips)

    def __reduce__(self) -> tuple[Any, ...]:
        # As arrays. torch would send each tensor to a worker through an open file of its own.
        return Clips, ([clip.numpy() for clip in self._clips],)


def _append(file: Any, samples: np.ndarray) -> None:
    data = memoryview(samples.tobytes() + bytes(-samples.nbytes % _ALIGNMENT_BYTES))
    try:
        while data:
            data = data[file.write(data) :]
    except OSError as error:
        raise WindFuseError(
            f"{tempfile.gettempdir()}: cannot hold the decoded audio ({error.strerror}); "
            "set TMPDIR to a folder with more room"
        ) from error
