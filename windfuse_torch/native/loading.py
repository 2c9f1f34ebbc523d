"""Inner loops in C, compiled for this processor on first use. Each has a plain twin in torch."""

import ctypes
import os
import sys
from collections.abc import Callable, Sequence
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

from windfuse_torch.errors import WindFuseError
from windfuse_torch.native.compiler import FAST, SHARED, SOURCES, host_compiler, run_tool

Kernel = Callable[..., None]
PANEL = 16  # Columns of a matrix that c/kernels.h wants stored together.
_FLAGS = (*FAST, *SHARED, "-ffp-contract=fast", "-fno-trapping-math")
_ATTEMPTS = (("-march=native", "-fopenmp"), ("-march=native",), ())


def may_compile() -> bool:
    """Outside Linux, `cc` may be a stub that opens an installer."""
    return sys.platform == "linux" or "CC" in os.environ


@cache
def kernel(name: str, pointers: int, floats: int, ints: int) -> Kernel | None:
    """Return the function `name` of c/`name`.c, or None where it cannot be built.

    It takes so many arguments of each type, in this order.
    """
    types = (ctypes.c_void_p,) * pointers + (ctypes.c_float,) * floats + (ctypes.c_int,) * ints
    return build_function(f'#include "{name}.c"\n', name, types)


def build_function(
    text: str, name: str, types: Sequence[type], extra_flags: Sequence[str] = ()
) -> Kernel | None:
    """Compile C source, which may include the files of c/, and return its function `name`."""
    for flags in _ATTEMPTS if may_compile() else ():
        try:
            with TemporaryDirectory(ignore_cleanup_errors=True) as folder:
                source, library = Path(folder, "source.c"), Path(folder, f"{name}.so")
                source.write_text(text, encoding="utf-8")
                options = *_FLAGS, f"-I{SOURCES}", f"-DPANEL={PANEL}", *flags, *extra_flags
                run_tool([*host_compiler(), *options, source, "-lm", "-o", library])
                function = ctypes.CDLL(str(library))[name]
        except (WindFuseError, OSError, AttributeError):
            continue
        function.argtypes, function.restype = types, None
        return function
    return None
