"""Inner loops in C, compiled for this processor on first use. Each also exists in torch."""

import ctypes
import os
import platform
import re
import sys
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from tempfile import TemporaryDirectory

from windfuse_torch.errors import WindFuseError
from windfuse_torch.native.c_step import PANEL
from windfuse_torch.native.cache import cached
from windfuse_torch.native.compiler import FAST, SHARED, build, fixed_files, host_compiler, run_tool

Kernel = Callable[..., None]
_FLAGS = (*FAST, *SHARED, "-ffp-contract=fast", "-fno-trapping-math", f"-DPANEL={PANEL}")
_ATTEMPTS = (("-march=native", "-fopenmp"), ("-march=native",), ())


def may_compile() -> bool:
    """Whether to try the C compiler unasked. Outside Linux, `cc` may open an installer."""
    return sys.platform == "linux" or "CC" in os.environ


@cache
def kernel(name: str, pointers: int, floats: int, ints: int) -> Kernel | None:
    """Return the function `name` of c/`name`.c, or None where it cannot be built.

    It takes so many arguments of each type, in this order.
    """
    types = (ctypes.c_void_p,) * pointers + (ctypes.c_float,) * floats + (ctypes.c_int,) * ints
    return build_function(fixed_files(f"{name}.c")[f"{name}.c"], name, types)


def build_function(
    text: str, name: str, types: Sequence[type], extra_flags: Sequence[str] = ()
) -> Kernel | None:
    """Compile C source, which may include kernels.h, and return its function `name`."""
    if not may_compile():
        return None
    files = fixed_files("kernels.h") | {"source.c": text}
    flags = [*_FLAGS, *extra_flags]
    try:
        compiler = host_compiler()
        key = files, flags, _ATTEMPTS, compiler, run_tool([*compiler, "--version"]), _processor()
        function = load(cached(repr(key).encode(), partial(_compile, files, flags)))[name]
    except (WindFuseError, OSError, AttributeError):
        return None
    function.argtypes = types
    function.restype = None
    return function


def _processor() -> list[str]:
    """Say what -march=native builds for. Outside Linux, the machine's name stands in for that."""
    try:
        first = Path("/proc/cpuinfo").read_text().partition("\n\n")[0]
    except OSError:
        return [platform.node(), platform.machine(), platform.processor()]
    traits = re.findall(r"^(?:model|flags|Features|CPU part|isa)\b.*", first, re.MULTILINE)
    return [platform.machine(), *traits]


def _compile(files: dict[str, str], flags: Sequence[str]) -> bytes:
    """Return the first attempt that both builds and loads."""
    for attempt in _ATTEMPTS:
        with suppress(WindFuseError, OSError):
            library = build(files, [*flags, *attempt])
            load(library)
            return library
    raise WindFuseError("the compiler failed")


def load(library: bytes) -> ctypes.CDLL:
    """Load a shared library from a copy, so that a change to the cache harms no process."""
    with TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        path = Path(folder, "library.so")
        path.write_bytes(library)
        return ctypes.CDLL(str(path))
