"""From a device's name to a device that works."""

import itertools
import os
import platform
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

import torch
from filelock import BaseFileLock, FileLock, Timeout
from torch.nn.functional import conv1d

from windfuse_torch.errors import WindFuseError, WindFuseWarning


def resolve_device(name: str, must_exist: bool = True, *, live: bool = False) -> torch.device:
    """Return the device with this name. `auto` is CUDA where it works, and otherwise the CPU.

    Args:
        must_exist: False only checks the spelling, for a job that runs elsewhere
        live: for one live stream, whose many tiny kernels a GPU would only slow down
    """
    if name == "auto":
        return _automatic() if must_exist and not live else torch.device("cpu")
    kind, colon, index = str(name).partition(":")
    if kind not in ("cpu", "cuda") or (colon and not index.isdecimal()):
        raise WindFuseError(f"device must be auto, cpu, cuda or cuda:N, got {name!r}")
    if kind == "cpu":
        return torch.device("cpu")
    device = torch.device(name) if colon else _own_gpu()
    if must_exist and (fault := _fault(device)):
        raise WindFuseError(f"device {device} is not available: {fault}")
    return device


def device_name(device: torch.device | str) -> str:
    """Return a name to record with results, such as "NVIDIA H100" or "CPU (x86_64)"."""
    if torch.device(device).type == "cuda":
        return torch.cuda.get_device_name(device)
    return f"CPU ({platform.machine()})"


@cache  # A process keeps its GPU, and with it the models that it has put there.
def share_gpus(folder: Path) -> BaseFileLock | None:
    """Make `cuda` mean this process's GPU, in turn with the others that call this with `folder`.

    Each takes the first free place, and holds its lock until it ends. A job's number would not
    do, since jobs of unequal length soon meet on one GPU while another is idle.
    """
    count = torch.cuda.device_count()
    for place in itertools.count() if count > 1 else ():
        with suppress(Timeout):
            lock = FileLock(folder / f"{place}.lock", timeout=0)
            lock.acquire()
            torch.cuda.set_device(place % count)
            return lock
    return None


def is_out_of_memory(error: BaseException) -> bool:
    """Whether memory ran out. Only the GPU allocator has a class for that; others have words."""
    signs = ("out of memory", "can't allocate memory", "not enough memory", "_ALLOC_FAILED")
    worded = isinstance(error, RuntimeError) and any(sign in str(error) for sign in signs)
    return worded or isinstance(error, torch.OutOfMemoryError | MemoryError)


@contextmanager
def explained_out_of_memory(prefix: str = "") -> Iterator[None]:
    """Turn running out of memory into a `WindFuseError` whose message starts with `prefix`."""
    try:
        yield
    except (RuntimeError, MemoryError) as error:
        if not is_out_of_memory(error):
            raise
        advice = "close other programs, or choose another device or smaller settings"
        raise WindFuseError(f"{prefix}out of memory; {advice}") from error


def _own_gpu() -> torch.device:
    """Return this process's GPU. Under torchrun, each process on a machine has its own."""
    rank = os.environ.get("LOCAL_RANK", "")
    return torch.device(f"cuda:{int(rank)}" if rank.isdecimal() else "cuda")


@cache  # So that the notice comes once.
def _automatic() -> torch.device:
    if torch.cuda.is_available():
        device = _own_gpu()
        if not (fault := _fault(device)):
            return device
        notice = f"using the CPU, because {device} is not available: {fault}"
        warnings.warn(notice, WindFuseWarning, stacklevel=3)
    return torch.device("cpu")


def _fault(device: torch.device) -> str | None:
    """Say why a GPU cannot be used. torch also lists cards that it has no kernels for."""
    if (device.index or 0) >= (count := torch.cuda.device_count()):
        return f"torch finds {count} CUDA devices"
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # torch's own account of an old card takes many lines.
            _try_kernels(device)
    except (RuntimeError, torch.cuda.DeferredCudaCallError) as error:
        return str(error).strip().partition("\n")[0] or type(error).__name__
    return None


def _try_kernels(device: torch.device) -> None:
    """Run a kernel of torch, cuBLAS and cuDNN, since each has its own list of cards."""
    ones = torch.ones(1, 4, 4, device=device)
    conv1d(ones @ ones, ones).sum().item()
