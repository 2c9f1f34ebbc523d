"""Soft thresholding, the proximal operator of λ‖·‖₁:  c ↦ c · max(0, 1 − λ / |c|)."""

from collections.abc import Sequence

import torch
from torch import Tensor

from windfuse_torch.errors import WindFuseError
from windfuse_torch.sparse.checks import check_floats, check_lambda_fits
from windfuse_torch.sparse.scaling import peak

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
    return _shrunk(code, size, threshold)


def group_threshold(code: Tensor, threshold: float | Tensor, dim: int | Sequence[int]) -> Tensor:
    """Shrink the norm of each group of entries along `dim`, so that groups vanish as a whole.

    This is the proximal operator of the group lasso, λ Σ‖group‖₂.

    Args:
        code: complex or real, of any shape
        threshold: as for `soft_threshold`. Within a group it should be the same
        dim: the axis, or the axes, that a group spans

    >>> group_threshold(torch.tensor([[3.0, 4.0], [0.3, 0.4]]), 2.5, dim=-1)
    tensor([[1.5000, 2.0000],
            [0.0000, 0.0000]])
    """
    check_floats("code", code)
    check_lambda_fits("threshold", threshold, "the code", code.shape, code.device)
    dims = tuple(dim) if isinstance(dim, Sequence) else (dim,)
    axes = {each % code.ndim for each in dims if each in range(-code.ndim, code.ndim)}
    if not dims or len(axes) < len(dims):
        raise WindFuseError(f"dim must name axes of the code, {tuple(code.shape)}, got {dim!r}")
    if not code.numel():
        return code.clone()
    unit = peak(code, dims)
    norms = unit * torch.linalg.vector_norm(code / unit, dim=dims, keepdim=True)
    return _shrunk(code, norms, threshold)


def _shrunk(code: Tensor, size: Tensor, threshold: float | Tensor) -> Tensor:
    """Return code · max(0, 1 − threshold / size)."""
    threshold = threshold.to(size.dtype) if isinstance(threshold, Tensor) else float(threshold)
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
