"""Complex matrix products as real ones, by the fastest route that the processor has.

A complex row is laid out as (2, size): its real parts, then its imaginary parts.
"""

from functools import cache

import torch
from torch import Tensor
from torch.nn.functional import pad

from windfuse_torch.errors import WindFuseError
from windfuse_torch.modes import is_constant, takes_gradients

PRECISIONS = ("auto", "float32", "bfloat16")


@cache
def _cpu_has_bfloat16() -> bool:
    # Without these instructions bfloat16 is emulated, and slower than float32.
    probes = ("_is_avx512_bf16_supported", "_is_amx_tile_supported")
    return any(getattr(torch.cpu, probe, lambda: False)() for probe in probes)


def _onednn_enabled() -> bool:
    return bool(torch.backends.mkldnn.is_available() and torch.backends.mkldnn.enabled)


def has_native_bfloat16(device: torch.device) -> bool:
    """Whether the device has instructions for products in bfloat16."""
    if device.type == "cuda":
        return torch.cuda.is_available() and torch.cuda.get_device_capability(device)[0] >= 8
    return device.type == "cpu" and _onednn_enabled() and _cpu_has_bfloat16()


def check_precision(precision: str) -> None:
    """Refuse an unknown name of a precision."""
    if precision not in PRECISIONS:
        raise WindFuseError(f"precision must be one of {', '.join(PRECISIONS)}, got {precision!r}")


def product_dtype(precision: str, *inputs: Tensor) -> torch.dtype:
    """Choose the type of the large products. Gradients and float64 get full precision."""
    check_precision(precision)
    full = inputs[0].real.dtype
    if full == torch.float64 or takes_gradients(*inputs):
        return full
    if precision == "bfloat16" or (precision == "auto" and has_native_bfloat16(inputs[0].device)):
        return torch.bfloat16
    return full


def to_rows(values: Tensor) -> Tensor:
    """Turn complex (..., size, T) into real (..., T, 2, size)."""
    return torch.stack([values.real.mT, values.imag.mT], dim=-2)


def from_rows(rows: Tensor) -> Tensor:
    """Turn real (..., T, 2, size) into complex (..., size, T)."""
    return torch.complex(*rows.unbind(-2)).mT


def fitted(values: Tensor, size: int) -> Tensor:
    """Cut the last axis to `size`, or fill it up with zeros."""
    missing = size - values.shape[-1]
    return pad(values, (0, missing)) if missing > 0 else values[..., :size]


def times(left: Tensor, right: Tensor) -> Tensor:
    """Multiply (..., 2, size) complex rows, entry by entry."""
    a, b = left.unbind(-2)
    c, d = right.unbind(-2)
    return torch.stack([a * c - b * d, a * d + b * c], dim=-2)


def times_conjugate(left: Tensor, right: Tensor) -> Tensor:
    """Multiply (..., 2, size) complex rows by the conjugates of `right`."""
    a, b = left.unbind(-2)
    c, d = right.unbind(-2)
    return torch.stack([a * c + b * d, b * c - a * d], dim=-2)


def real_form(matrix: Tensor, dtype: torch.dtype) -> Tensor:
    """Return the real (..., 2 rows, 2 columns) matrix that acts as the complex one does."""
    matrix = matrix.resolve_conj()  # vmap has no rule for the imaginary part of a lazy conjugate.
    real, imaginary = matrix.real.to(dtype), matrix.imag.to(dtype)
    return torch.cat([torch.cat([real, -imaginary], -1), torch.cat([imaginary, real], -1)], -2)


class Product:
    """Multiplies (batch, T, 2, columns) rows by a fixed real-form matrix, or a batch of them."""

    def __init__(self, matrix: Tensor) -> None:
        self.matrix = matrix.contiguous()
        self.packed = _pack(self.matrix)

    def __reduce__(self) -> tuple[type, tuple[Tensor]]:
        """The packed form cannot be copied, so a copy packs again."""
        return Product, (self.matrix,)

    def __call__(self, rows: Tensor, taken_from: Tensor | None = None) -> Tensor:
        """Return the (batch, T, 2, rows) product in the matrix's type, or `taken_from` less it."""
        flat = rows.to(self.matrix.dtype).flatten(-2)
        # oneDNN's product has no derivatives, and would drop a tangent without a word.
        if self.packed is not None and is_constant(flat):
            result = _packed_product(flat, self.packed)
            result = result if taken_from is None else taken_from.flatten(-2) - result
        elif taken_from is None:
            result = flat @ self.matrix.mT
        else:
            matrices = self.matrix.mT.expand(len(flat), -1, -1)
            result = taken_from.flatten(-2).baddbmm(flat, matrices, alpha=-1)
        return result.unflatten(-1, (2, -1))


def _packed_product(rows: Tensor, packed: Tensor) -> Tensor:
    result: Tensor = torch.ops.mkldnn._linear_pointwise(rows, packed, None, "none", [], "")
    return result


def _pack(matrix: Tensor) -> Tensor | None:
    """Reorder the matrix for oneDNN once; return None where that route is closed."""
    if (
        not is_constant(matrix)
        or matrix.ndim != 2
        or matrix.dtype == torch.float64
        or not _onednn_enabled()
    ):
        return None
    try:
        # These operators are private to torch, so any failure means the plain product.
        packed: Tensor = torch.ops.mkldnn._reorder_linear_weight(matrix, 256)
        _packed_product(matrix.new_zeros(1, matrix.shape[1]), packed)
    except (AttributeError, RuntimeError, TypeError):
        return None
    return packed


class ComplexProduct:
    """Multiplies complex (frames, columns) by a fixed complex matrix, in `dtype`."""

    def __init__(self, matrix: Tensor, dtype: torch.dtype) -> None:
        self.transposed = matrix.mT.resolve_conj().contiguous()
        # As complex numbers lie in memory: each real part beside its imaginary part.
        blocks = real_form(matrix, dtype).view(2, len(matrix), 2, -1)
        self.as_real = Product(blocks.permute(1, 0, 3, 2).flatten(2).flatten(0, 1))
        # A few frames wait for memory alone, and the complex matrix is half as large.
        self.few = 0 if dtype == torch.bfloat16 else 4

    def __call__(self, frames: Tensor) -> Tensor:
        return from_pairs(self.of_pairs(torch.view_as_real(frames)), frames)

    def of_pairs(self, pairs: Tensor) -> Tensor:
        """Map real (frames, columns, 2) to (frames, rows, 2), in the type of the products."""
        if pairs.shape[0] <= self.few:
            return torch.view_as_real(torch.view_as_complex(pairs).mm(self.transposed))
        return self.as_real(pairs).view(len(pairs), -1, 2)


def from_pairs(pairs: Tensor, like: Tensor) -> Tensor:
    """Turn real (..., 2) pairs of any precision into the complex type of `like`."""
    return torch.view_as_complex(pairs.to(like.real.dtype).contiguous())
