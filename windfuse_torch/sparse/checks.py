"""Checks on the tensors and numbers that a caller gives the solvers."""

import math
from numbers import Integral, Real

import torch
from torch import Tensor

from windfuse_torch.errors import WindFuseError
from windfuse_torch.modes import has_values, on_host

GRADIENTS = ("unrolled", "implicit")


def is_number(value: object) -> bool:
    """Whether it is a real number of Python or NumPy, and no bool."""
    return isinstance(value, int | float | Real) and not isinstance(value, bool)


def describe(value: object) -> str:
    """Say in a few words what was received."""
    if isinstance(value, Tensor):
        return f"{value.dtype} {tuple(value.shape)}"
    return repr(value) if value is None or isinstance(value, Real) else type(value).__name__


def check_lambda(lam: float, name: str = "lambda") -> None:
    """Refuse anything but a finite number from 0 up."""
    if not (is_number(lam) and 0 <= lam < math.inf):
        received = repr(lam) if isinstance(lam, str) else describe(lam)
        raise WindFuseError(f"{name} must be a number that is not negative, got {received}")


def check_lambdas(lam: float | Tensor, name: str = "lambda", wait: bool = True) -> None:
    """Check a number or a tensor of them. A captured graph has no values to check.

    Args:
        wait: whether to check the values on a GPU too, which waits for it
    """
    if not isinstance(lam, Tensor):
        return check_lambda(lam, name)
    if lam.is_complex() or lam.dtype == torch.bool:
        raise WindFuseError(f"{name} must be real, got {describe(lam)}")
    if (has_values(lam) if wait else on_host(lam)) and not (
        usable := lam.isfinite() & (lam >= 0)
    ).all():
        first = lam.detach()[~usable][0].item()
        raise WindFuseError(f"{name} must be finite and not negative, got a tensor with {first:g}")


def check_count(name: str, count: int, low: int = 1) -> None:
    """Refuse anything but a whole number from `low` up."""
    if isinstance(count, bool) or not isinstance(count, int | Integral) or count < low:
        raise WindFuseError(f"{name} must be a whole number from {low} up, got {count!r}")


def check_gradient(gradient: str, gradient_steps: int | None) -> None:
    """Refuse an unknown kind of gradient, and steps that it would not use."""
    if gradient not in GRADIENTS:
        raise WindFuseError(f"gradient must be one of {', '.join(GRADIENTS)}, got {gradient!r}")
    if gradient_steps is not None:
        check_count("gradient_steps", gradient_steps)
        if gradient != "implicit":
            raise WindFuseError(f'gradient_steps needs gradient="implicit", got {gradient!r}')


def check_floats(name: str, value: Tensor) -> None:
    """Refuse anything but a complex or floating-point tensor."""
    if not isinstance(value, Tensor) or not (value.is_complex() or value.is_floating_point()):
        raise WindFuseError(f"{name} must be a complex or float tensor, got {describe(value)}")


def check_device(name: str, value: Tensor, other: str, device: torch.device) -> None:
    """Refuse a tensor that is not on the `device` of what `other` names."""
    if value.device != device:
        raise WindFuseError(f"{name} is on {value.device} but {other} on {device}")


def check_broadcasts(name: str, value: Tensor, target: str, shape: tuple[int, ...]) -> None:
    """Check that `value` can be expanded to the `shape` of what `target` names."""
    pairs = zip(reversed(value.shape), reversed(shape), strict=False)
    if value.ndim > len(shape) or any(size not in (1, wanted) for size, wanted in pairs):
        raise WindFuseError(
            f"{name} must broadcast to {target} = {tuple(shape)}, got {tuple(value.shape)}"
        )


def check_lambda_fits(
    name: str,
    lam: float | Tensor,
    target: str,
    shape: tuple[int, ...],
    device: torch.device,
    wait: bool = False,
) -> None:
    """Check a λ or a threshold, and that it suits the tensor that `target` names."""
    if isinstance(lam, Tensor):
        check_broadcasts(name, lam, target, shape)
        if lam.ndim or not lam.is_cpu:  # As in torch, one number on the CPU serves any device.
            check_device(name, lam, "the code", device)
    check_lambdas(lam, name, wait)
