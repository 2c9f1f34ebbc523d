"""The exported C library, compiled and called from Python."""

import ctypes
from collections.abc import Mapping, Sequence

import numpy as np

from windfuse_torch.errors import WindFuseError
from windfuse_torch.native.compiler import FAST, SHARED, build
from windfuse_torch.native.jit import load


def load_library(files: Mapping[str, str], flags: Sequence[str] = ()) -> ctypes.CDLL:
    """Compile the sources of an export, and load them with the types of windfuse.h."""
    library = load(build(files, [*FAST, *SHARED, *flags]))
    pointer = ctypes.c_void_p
    library.windfuse_size_with.argtypes = [ctypes.c_long, ctypes.c_int]
    library.windfuse_size_with.restype = ctypes.c_size_t
    library.windfuse_init_with.argtypes = [pointer, ctypes.c_long, ctypes.c_int]
    library.windfuse_init_with.restype = pointer
    library.windfuse_process_with.argtypes = [*[pointer] * 5, ctypes.c_size_t]
    library.windfuse_set_max_attenuation.argtypes = [pointer, ctypes.c_float]
    return library


class CStream:
    """A stream of the C library, at `rate` Hz and with so many further microphones."""

    def __init__(self, library: ctypes.CDLL, rate: int, others: int = 0) -> None:
        self.library = library
        self.others = (ctypes.c_void_p * others)()
        self.memory = np.empty(library.windfuse_size_with(rate, others), np.uint8)
        handle = library.windfuse_init_with(self.memory.ctypes.data, rate, others)
        self.handle = ctypes.c_void_p(handle)
        if not self.handle:
            raise WindFuseError(f"the C library does not run at {rate} Hz with {others} others")
        self.latency: int = library.windfuse_latency(self.handle)

    def process(self, channels: np.ndarray) -> np.ndarray:
        """Map (2 + others, time) to (time,), `latency` samples late."""
        channels = np.ascontiguousarray(channels, np.float32)
        speech = np.empty_like(channels[0])
        start = channels.ctypes.data
        for index in range(len(self.others)):
            self.others[index] = start + (2 + index) * speech.nbytes
        pointers = start, start + speech.nbytes, self.others, speech.ctypes.data
        self.library.windfuse_process_with(self.handle, *pointers, len(speech))
        return speech
