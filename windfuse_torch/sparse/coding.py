"""Sparse coding with one dictionary: the complex lasso,  min ½‖S − DC‖² + ‖λ C‖₁  over C."""

from collections.abc import Callable
from functools import partial
from typing import Literal, overload

import torch
from torch import Tensor

from windfuse_torch.errors import WindFuseError
from windfuse_torch.modes import takes_gradients, without_autocast
from windfuse_torch.sparse.checks import (
    check_broadcasts,
    check_count,
    check_device,
    check_floats,
    check_gradient,
    check_lambda,
    check_lambda_fits,
    describe,
)
from windfuse_torch.sparse.composite import Atoms, Composite
from windfuse_torch.sparse.products import check_precision, from_rows, product_dtype, to_rows
from windfuse_torch.sparse.scaling import Scaled
from windfuse_torch.sparse.solvers.convergence import converge
from windfuse_torch.sparse.solvers.implicit import gradient_steps_for, with_implicit_gradient
from windfuse_torch.sparse.solvers.monitoring import Progress
from windfuse_torch.sparse.solvers.rounds import Rounds
from windfuse_torch.sparse.solvers.table import solver_named

_CODE = "the code, (..., N, T)"
UserProx = Callable[[Tensor, Tensor], Tensor]  # From a code and a threshold to a code.


def frame_scale(rows: Tensor) -> Tensor:
    """Return the RMS norm, (batch,), of the frames of (batch, T, 2, F) that are not all zero."""
    energy = rows.square().sum((-2, -1))
    return (energy.sum(-1) / (energy > 0).sum(-1).clamp_min(1) + 1e-30).sqrt()


@overload
def sparse_code(
    signal: Tensor,
    dictionary: Tensor,
    lam: float | Tensor,
    *,
    solver: str = ...,
    steps: int | None = ...,
    precision: str = ...,
    init: Tensor | None = ...,
    tolerance: float | None = ...,
    gradient: str = ...,
    gradient_steps: int | None = ...,
    prox: UserProx | None = ...,
    return_costs: Literal[False] = ...,
) -> Tensor: ...


@overload
def sparse_code(
    signal: Tensor,
    dictionary: Tensor,
    lam: float | Tensor,
    *,
    solver: str = ...,
    steps: int | None = ...,
    precision: str = ...,
    init: Tensor | None = ...,
    tolerance: float | None = ...,
    gradient: str = ...,
    gradient_steps: int | None = ...,
    prox: UserProx | None = ...,
    return_costs: Literal[True],
) -> tuple[Tensor, Tensor]: ...


def sparse_code(
    signal: Tensor,
    dictionary: Tensor,
    lam: float | Tensor,
    *,
    solver: str = "admm",
    steps: int | None = None,
    precision: str = "float32",
    init: Tensor | None = None,
    tolerance: float | None = None,
    gradient: str = "unrolled",
    gradient_steps: int | None = None,
    prox: UserProx | None = None,
    return_costs: bool = False,
) -> Tensor | tuple[Tensor, Tensor]:
    """Return the code C that minimises ½‖S − DC‖² + ‖λ C‖₁.

    Args:
        signal: S, (..., F, T), complex or real
        dictionary: D, (F, N), or (..., F, N) with batch axes that broadcast with the signal's
        lam: λ, the weight of sparsity: a number, or a tensor that broadcasts to the code
        solver: "admm", "adaptive", "fista", or "paper" for Algorithm 2 as printed
        steps: exactly so many, with no wait for a GPU. By default it goes on until each item is
            within 1 % of its least cost, or gives a `ConvergenceWarning` at its cap
        precision: of the large products: "float32", "bfloat16", or "auto" for the faster
        init: a code to start from, which broadcasts to the result
        tolerance: stops early, once a step changes the iterate by no more than this share
        gradient: "unrolled" differentiates the steps, and "implicit" the solution
        gradient_steps: the most steps of conjugate gradients for "implicit"
        prox: another penalty's proximal operator, for "admm" and "fista". It gets the code,
            (..., N, T), and λ times the step, which broadcasts to it
        return_costs: whether to return the cost after each step too, (..., steps taken)

    Returns:
        C, (..., N, T); real if the signal and the dictionary are

    >>> sparse_code(torch.tensor([[3.0], [0.5]]), torch.eye(2), 1.0, solver="fista").round()
    tensor([[2.],
            [0.]])
    """
    shape = code_shape(signal, dictionary)
    common = torch.promote_types(signal.dtype, dictionary.dtype)
    check_lambda_fits("lambda", lam, _CODE, shape, signal.device, wait=steps is None)
    if init is not None:
        check_init(init, shape, common, signal.device)
    check_options(solver, steps, precision, tolerance, gradient, gradient_steps, prox)
    if prox is not None and return_costs:
        raise WindFuseError("return_costs takes no prox, since the penalty behind it is not known")
    kind = solver_named(solver)
    if not (signal.numel() and dictionary.numel()):
        code = signal.new_zeros(shape, dtype=common)
        return (code, code.real.new_zeros(*shape[:-2], 0)) if return_costs else code

    batch = shape[:-2]
    dtype = torch.promote_types(common, torch.complex64)
    rows = to_rows(_flat_batch(signal.to(dtype), batch))
    matrix = dictionary.to(dtype)
    shared = matrix.shape[:-2].numel() == 1
    matrix = matrix.reshape(matrix.shape[-2:]) if shared else _flat_batch(matrix, batch)
    lam = lambda_rows(lam.to(rows), batch) if isinstance(lam, Tensor) else float(lam)
    progress = Progress(tolerance, return_costs) if tolerance is not None or return_costs else None

    with without_autocast(signal.device):
        problem = Scaled(rows, matrix, lam, by_atom=prox is None and solver != "paper")
        inputs = [problem.signal, problem.matrix, problem.lam]
        implicit = gradient == "implicit" and takes_gradients(*inputs)
        start = None
        if init is not None:
            start = [to_rows(_flat_batch(init.to(dtype).expand(shape), batch)) / problem.code_unit]
            start = [start[0].detach()] if gradient == "implicit" else start
            inputs += start
        on_rows = None
        if prox is not None:
            on_rows = partial(_on_rows, prox, shape, not common.is_complex, problem.code_unit)
            inputs += prox.parameters() if isinstance(prox, torch.nn.Module) else []
        composite = Composite(Atoms(problem.matrix, product_dtype(precision, *inputs)))
        dictionary_used, rows, lam = composite, problem.signal, problem.lam
        if implicit:
            dictionary_used, rows, lam = composite.detached(), rows.detach(), lam.detach()
        rounds = Rounds(kind, lam, frame_scale(rows), start, progress, on_rows)
        if steps is not None:
            codes = rounds.spend(dictionary_used, rows, int(steps))
        else:  # It reads values, so it stays out of a compiled graph.
            run = torch.compiler.disable(converge) if torch.compiler.is_compiling() else converge
            codes = run(rounds, dictionary_used, rows)
        if implicit:
            count = gradient_steps or gradient_steps_for(kind, rounds.spent)
            codes = with_implicit_gradient(composite, problem.lam, problem.signal, codes, count)
    code = from_rows(codes[0] * problem.code_unit).reshape(shape)
    code = code if common.is_complex else code.real
    if progress and return_costs:
        costs = torch.stack(progress.costs, dim=-1) * problem.signal_unit.view(-1, 1) ** 2
        return code, costs.reshape(*batch, -1)
    return code


def check_options(
    solver: str,
    steps: int | None,
    precision: str,
    tolerance: float | None,
    gradient: str,
    gradient_steps: int | None,
    prox: UserProx | None,
) -> None:
    """Check the keywords of `sparse_code` that are not tensors."""
    solver_named(solver)
    if steps is not None:
        check_count("steps", steps)
    check_precision(precision)
    if tolerance is not None:
        check_lambda(tolerance, "tolerance")
    check_gradient(gradient, gradient_steps)
    if prox is None:
        return
    if not callable(prox):
        raise WindFuseError(f"prox must be a function or a module, got {describe(prox)}")
    if not solver_named(solver).takes_prox:
        raise WindFuseError(f"prox needs the solver admm or fista, got {solver!r}")
    if gradient != "unrolled":
        raise WindFuseError(f'prox needs gradient="unrolled", got {gradient!r}')


def _on_rows(
    prox: UserProx,
    shape: tuple[int, ...],
    real: bool,
    unit: Tensor,
    rows: Tensor,
    threshold: Tensor,
) -> Tensor:
    """Apply a user's prox to a solver's rows, in the shape, type and units of the result."""
    code = from_rows(rows * unit).reshape(shape)
    code = code.real if real else code
    threshold = (threshold * unit)[:, :, 0].mT
    result = prox(code, threshold.reshape(*shape[:-2], *threshold.shape[1:]))
    if not isinstance(result, Tensor) or (result.shape, result.dtype) != (code.shape, code.dtype):
        raise WindFuseError(f"prox must return {describe(code)}, got {describe(result)}")
    return to_rows(_flat_batch(result.to(rows.dtype.to_complex()), shape[:-2])) / unit


def _flat_batch(matrices: Tensor, batch: tuple[int, ...]) -> Tensor:
    """Broadcast (..., rows, columns) to the axes `batch`, and join those into one."""
    size = matrices.shape[-2:]
    return matrices.expand(*batch, *size).reshape(-1, *size)


def lambda_rows(lam: Tensor, batch: tuple[int, ...]) -> Tensor:
    """Lay out a λ that broadcasts to (..., N, T) as (batch, T or 1, 1, N or 1)."""
    return _flat_batch(torch.atleast_2d(lam), batch).mT[:, :, None].contiguous()


def code_shape(signal: Tensor, dictionary: Tensor) -> tuple[int, ...]:
    """Check both, and return (..., N, T)."""
    check_floats("signal", signal)
    check_floats("dictionary", dictionary)
    batches = zip(reversed(signal.shape[:-2]), reversed(dictionary.shape[:-2]), strict=False)
    if (
        min(signal.ndim, dictionary.ndim) < 2
        or signal.shape[-2] != dictionary.shape[-2]
        or any(one != other and 1 not in (one, other) for one, other in batches)
    ):
        raise WindFuseError(
            "signal must be (..., F, T) and dictionary (F, N) or (..., F, N), "
            f"got {tuple(signal.shape)} and {tuple(dictionary.shape)}"
        )
    check_device("signal", signal, "dictionary", dictionary.device)
    batch = torch.broadcast_shapes(signal.shape[:-2], dictionary.shape[:-2])
    return (*batch, dictionary.shape[-1], signal.shape[-1])


def check_init(
    init: Tensor, shape: tuple[int, ...], dtype: torch.dtype, device: torch.device
) -> None:
    """Check it against the code's shape, type and device."""
    check_floats("init", init)
    check_broadcasts("init", init, _CODE, shape)
    check_device("init", init, "signal", device)
    if init.is_complex() and not dtype.is_complex:
        raise WindFuseError(f"init must be real, as the code is, got {init.dtype}")
