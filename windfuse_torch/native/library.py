"""The exported C library, compiled and called from Python."""

import ctypes
from collections.abc import Mapping, Sequence

import numpy as np

from windfuse_torch.errors import WindFuseError
from windfuse_torch.native.compiler import FAST, SHARED, build
from windfuse_torch.native.loading import load


def load_library(files: Mapping[str, str], flags: Sequence[str] = ()) -> ctypes.CDLL:
    library, pointer = load(build(files, [*FAST, *SHARED, *flags])), ctypes.c_void_p
    library.windfuse_size.argtypes, library.windfuse_size.restype = [ctypes.c_long], ctypes.c_size_t
    library.windfuse_init.argtypes, library.windfuse_init.restype = (
        [pointer, ctypes.c_long],
        pointer,
    )
    library.windfuse_process.argtypes = [pointer, pointer, pointer, pointer, ctypes.c_size_t]
    library.windfuse_set_max_attenuation.argtypes = [pointer, ctypes.c_float]
    return library


class CStream:
    def __init__(self, library: ctypes.CDLL, rate: int) -> None:
        self.library, self.memory = library, np.empty(library.windfuse_size(rate), np.uint8)
        self.handle = ctypes.c_void_p(library.windfuse_init(self.memory.ctypes.data, rate))
        if not self.handle:
            raise WindFuseError(f"the C library does not run at {rate} Hz")
        self.latency: int = library.windfuse_latency(self.handle)

    def process(self, channels: np.ndarray) -> np.ndarray:
        """Map (2, time) to (time,), `latency` samples late."""
        channels = np.ascontiguousarray(channels, np.float32)
        speech, start = np.empty_like(channels[0]), channels.ctypes.data
        pointers = start, start + speech.nbytes, speech.ctypes.data
        self.library.windfuse_process(self.handle, *pointers, len(speech))
        return speech
