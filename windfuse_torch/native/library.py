"""The exported C library, compiled and called from Python."""

import ctypes
from collections.abc import Mapping, Sequence

import numpy as np

from windfuse_torch.errors import WindFuseError
from windfuse_torch.native.compiler import FAST, SHARED, build
from windfuse_torch.native.loading import load


def load_library(files: Mapping[str, str], flags: Sequence[str] = ()) -> ctypes.CDLL:
    library, pointer = load(build(files, [*FAST, *SHARED, *flags])), ctypes.c_void_p
    size, init = library.windfuse_size_with, library.windfuse_init_with
    size.argtypes, size.restype = [ctypes.c_long, ctypes.c_int], ctypes.c_size_t
    init.argtypes, init.restype = [pointer, *size.argtypes], pointer
    library.windfuse_process_with.argtypes = [*[pointer] * 5, ctypes.c_size_t]
    library.windfuse_set_max_attenuation.argtypes = [pointer, ctypes.c_float]
    return library


class CStream:
    def __init__(self, library: ctypes.CDLL, rate: int, others: int = 0) -> None:
        self.library, self.others = library, (ctypes.c_void_p * others)()
        self.memory = np.empty(library.windfuse_size_with(rate, others), np.uint8)
        handle = library.windfuse_init_with(self.memory.ctypes.data, rate, others)
        self.handle = ctypes.c_void_p(handle)
        if not self.handle:
            raise WindFuseError(f"the C library does not run at {rate} Hz with {others} others")
        self.latency: int = library.windfuse_latency(self.handle)

    def process(self, channels: np.ndarray) -> np.ndarray:
        """Map (2 + others, time) to (time,), `latency` samples late."""
        channels = np.ascontiguousarray(channels, np.float32)
        speech, start = np.empty_like(channels[0]), channels.ctypes.data
        for index in range(len(self.others)):
            self.others[index] = start + (2 + index) * speech.nbytes
        pointers = start, start + speech.nbytes, self.others, speech.ctypes.data
        self.library.windfuse_process_with(self.handle, *pointers, len(speech))
        return speech
