"""Inner loops in C, compiled for this processor on first use. Each has a plain twin in torch."""

import ctypes
import os
import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

from windfuse_torch.compiler import FAST, SHARED, SOURCES, host_compiler, run_tool
from windfuse_torch.errors import WindFuseError

_FLAGS = (*FAST, *SHARED, "-ffp-contract=fast", "-fno-trapping-math")
_ATTEMPTS = (("-march=native", "-fopenmp"), ("-march=native",), ())


@cache
def kernel(name: str, pointers: int, floats: int, ints: int) -> Callable[..., None] | None:
    """Return the function `name` of c/`name`.c, or None where it cannot be built.

    It takes so many arguments of each type, in this order.
    """
    # Elsewhere, `cc` may be a stub that opens an installer.
    if sys.platform != "linux" and "CC" not in os.environ:
        return None
    for flags in _ATTEMPTS:
        try:
            with TemporaryDirectory(ignore_cleanup_errors=True) as folder:
                source, library = SOURCES / f"{name}.c", Path(folder, f"{name}.so")
                run_tool([*host_compiler(), *_FLAGS, *flags, source, "-lm", "-o", library])
                function = ctypes.CDLL(str(library))[name]
        except (WindFuseError, OSError, AttributeError):
            continue
        numbers = (ctypes.c_float,) * floats + (ctypes.c_int,) * ints
        function.argtypes, function.restype = (ctypes.c_void_p,) * pointers + numbers, None
        return function
    return None
