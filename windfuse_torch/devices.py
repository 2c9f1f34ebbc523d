"""From a device's name to a device that exists."""

import torch

from windfuse_torch.errors import WindFuseError


def resolve_device(name: str, must_exist: bool = True) -> torch.device:
    """`auto` is CUDA where there is one, and otherwise the CPU."""
    if name == "auto":
        return torch.device("cuda" if torch.cuda.is_available() else "cpu")
    kind, colon, index = str(name).partition(":")
    if kind not in ("cpu", "cuda") or (colon and not index.isdecimal()):
        raise WindFuseError(f"device must be auto, cpu, cuda or cuda:N, got {name!r}")
    if kind == "cpu":
        return torch.device("cpu")
    if must_exist and int(index or 0) >= (count := torch.cuda.device_count()):
        raise WindFuseError(f"device {name} is not available: torch finds {count} CUDA devices")
    return torch.device(name)
