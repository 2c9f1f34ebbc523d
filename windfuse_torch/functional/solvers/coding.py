"""Sparse coding with one dictionary."""

import math

import torch
from torch import Tensor

from windfuse_torch.errors import WindFuseError
from windfuse_torch.functional.products import from_rows, product_dtype, to_rows
from windfuse_torch.functional.solvers.composite import Atoms, Composite
from windfuse_torch.functional.solvers.rounds import solve_fixed
from windfuse_torch.functional.solvers.table import solver_named


def check_lambda(lam: float) -> None:
    if isinstance(lam, bool) or not isinstance(lam, int | float) or not 0 <= lam < math.inf:
        raise WindFuseError(f"lambda must be a number that is not negative, got {lam!r}")


def check_count(name: str, count: int, low: int = 1) -> None:
    if isinstance(count, bool) or not isinstance(count, int) or count < low:
        raise WindFuseError(f"{name} must be a whole number from {low} up, got {count!r}")


def frame_scale(rows: Tensor) -> Tensor:
    """Return the RMS norm of the frames of (batch, T, 2, F) that are not all zero."""
    energy = rows.square().sum((-2, -1))
    return (energy.sum(-1) / (energy > 0).sum(-1).clamp_min(1) + 1e-30).sqrt()


def sparse_code(
    signal: Tensor,
    dictionary: Tensor,
    lam: float,
    *,
    solver: str = "admm",
    steps: int | None = None,
    precision: str = "float32",
) -> Tensor:
    """Minimise ½‖S − DC‖² + λ‖C‖₁ over C.

    Args:
        signal: S, (..., F, T), complex or real
        dictionary: D, (F, N)
        lam: λ, the weight of sparsity
        solver: "admm", "adaptive", "fista", or "paper" for Algorithm 2 as printed
        steps: by default 100, 100, 400 and 1000 for these
        precision: of the large products: "float32", "bfloat16", or "auto" for the faster

    Returns:
        C, (..., N, T); real if both inputs are

    >>> sparse_code(torch.tensor([[3.0], [0.5]]), torch.eye(2), 1.0, solver="fista").round()
    tensor([[2.],
            [0.]])
    """
    _check_problem(signal, dictionary)
    check_lambda(lam)
    kind = solver_named(solver)
    steps = kind.default_steps if steps is None else steps
    check_count("steps", steps)
    common = torch.promote_types(signal.dtype, dictionary.dtype)
    dtype = torch.promote_types(common, torch.complex64)
    shape = (*signal.shape[:-2], dictionary.shape[1], signal.shape[-1])
    if not signal.numel():
        return signal.new_zeros(shape, dtype=common)
    rows, matrix = to_rows(signal.to(dtype).reshape(-1, *signal.shape[-2:])), dictionary.to(dtype)
    atoms = Atoms(matrix, product_dtype(precision, rows, matrix))
    codes = solve_fixed(kind, Composite(atoms), lam, rows, frame_scale(rows), steps)
    code = from_rows(codes[0]).reshape(shape)
    return code if common.is_complex else code.real


def _check_problem(signal: Tensor, dictionary: Tensor) -> None:
    for name, value in (("signal", signal), ("dictionary", dictionary)):
        if not isinstance(value, Tensor) or not (value.is_complex() or value.is_floating_point()):
            received = getattr(value, "dtype", type(value).__name__)
            raise WindFuseError(f"{name} must be a complex or float tensor, got {received}")
    if dictionary.ndim != 2 or signal.ndim < 2 or signal.shape[-2] != dictionary.shape[0]:
        raise WindFuseError(
            "signal must be (..., F, T) and dictionary (F, N), "
            f"got {tuple(signal.shape)} and {tuple(dictionary.shape)}"
        )
    if signal.device != dictionary.device:
        raise WindFuseError(f"signal is on {signal.device} but dictionary on {dictionary.device}")
