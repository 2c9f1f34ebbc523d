"""Soft thresholding, the proximal operator of λ‖·‖₁:  c ↦ c · max(0, 1 − λ / |c|)."""

import torch
from torch import Tensor

_TINY_POWER = 1e-30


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
