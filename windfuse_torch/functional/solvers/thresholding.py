"""Soft thresholding, the proximal operator of λ‖·‖₁:  c ↦ c · max(0, 1 − λ / |c|)."""

import torch
from torch import Tensor

from windfuse_torch.functional.solvers.checks import check_floats, check_lambda_fits

_TINY_POWER = 1e-30


def soft_threshold(code: Tensor, threshold: float | Tensor) -> Tensor:
    """Shrink each entry's magnitude by `threshold`, to no less than zero, and keep its phase.

    The gradient is finite everywhere. At a zero entry it is 0, or 1 if the threshold is 0 too.

    Args:
        code: complex or real, of any shape
        threshold: not negative: a number, or a real tensor that broadcasts to the code

    >>> soft_threshold(torch.tensor([3 + 4j, 1j]), 2.5)
    tensor([1.5000+2.j, 0.0000+0.j])
    """
    check_floats("code", code)
    check_lambda_fits("threshold", threshold, "the code", code.shape, code.device)
    subnormal = code.detach().abs() < torch.finfo(code.dtype).tiny
    # The gradient of a complex `abs` overflows there.
    size = (torch.where(subnormal, 0, code) if code.is_complex() else code).abs()
    if isinstance(threshold, Tensor):
        threshold = threshold.to(size.dtype)
    # Both branches of a `where` take gradients, so neither may divide by zero.
    share = threshold / torch.where(size > threshold, size, 1)
    kept = (size > threshold) | (threshold == 0) | size.isnan()
    return torch.where(kept, code * (1 - share), 0)


def row_power(code: Tensor) -> Tensor:
    """Return |code|², (..., 1, atoms), for (..., 2, atoms) rows."""
    real, imaginary = code[..., :1, :], code[..., 1:, :]
    return torch.addcmul(real * real, imaginary, imaginary)


def magnitude(code: Tensor) -> Tensor:
    """Return |code|, (..., 1, atoms), with a finite gradient at zero."""
    return row_power(code).clamp_min(_TINY_POWER).sqrt()


def inverse_magnitude(code: Tensor, threshold: Tensor) -> Tensor:
    """Return 1 / max(|code|, threshold), so that shrinking is code * (1 - threshold * this)."""
    return row_power(code).clamp_min(threshold * threshold).rsqrt()


def shrink(code: Tensor, threshold: Tensor) -> Tensor:
    """Soft-threshold (..., 2, atoms) rows: line 7 of Algorithm 2."""
    return code * (1 - threshold / magnitude(code)).relu()
