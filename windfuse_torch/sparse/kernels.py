"""The functions of `steps.py` as Triton kernels, each of which is one pass over the codes.

A program takes one frame's codes, or a block of them. It computes in float32, whatever it loads.
The number of atoms is a constant of the build, so that loads can be as wide as its factors allow.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

_BLOCK = 1024  # Atoms.


@triton.jit
def _load_row(
    pointer: tl.tensor, offsets: tl.tensor, ATOMS: tl.constexpr, mask: tl.tensor
) -> tuple[tl.tensor, ...]:
    """Return the real and the imaginary parts from (..., 2, ATOMS) rows."""
    real = tl.load(pointer + offsets, mask, other=0.0).to(tl.float32)
    return real, tl.load(pointer + (offsets + ATOMS), mask, other=0.0).to(tl.float32)


@triton.jit
def _store_row(
    pointer: tl.tensor,
    offsets: tl.tensor,
    ATOMS: tl.constexpr,
    mask: tl.tensor,
    real: tl.tensor,
    imaginary: tl.tensor,
) -> None:
    tl.store(pointer + offsets, real.to(pointer.dtype.element_ty), mask)
    tl.store(pointer + (offsets + ATOMS), imaginary.to(pointer.dtype.element_ty), mask)


@triton.jit
def _load_setting(
    pointer: tl.tensor,
    strides: tl.tuple,
    row: tl.tensor,
    frames: tl.tensor,
    atoms: tl.tensor,
    mask: tl.tensor,
) -> tl.tensor:
    """Return one frame's values of what broadcasts to (batch, frames, atoms)."""
    start = row // frames * strides[0] + row % frames * strides[1]
    return tl.load(pointer + start + atoms.to(tl.int64) * strides[2], mask, other=1.0)


@triton.jit
def _removed_share(real: tl.tensor, imaginary: tl.tensor, threshold: tl.tensor) -> tl.tensor:
    """Return min(1, threshold / |z|), the share that soft thresholding takes away."""
    power = tl.maximum(real * real + imaginary * imaginary, 1e-30)
    return tl.minimum(threshold * tl.rsqrt(power), 1.0)


def _strides(setting: Tensor, rows: Tensor) -> tuple[int, ...]:
    return setting.expand(rows[:, :, :1].shape)[:, :, 0].stride()


@triton.jit
def admm_kernel(
    state: tl.tensor,
    change: tl.tensor,
    weight: tl.tensor,
    threshold: tl.tensor,
    relaxed: tl.tensor,
    reflected: tl.tensor,
    weight_strides: tl.tuple,
    threshold_strides: tl.tuple,
    frames: tl.tensor,
    relaxation: tl.tensor,
    ATOMS: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    row = tl.program_id(0).to(tl.int64)
    atoms = tl.program_id(1) * BLOCK + tl.arange(0, BLOCK)
    mask = atoms < ATOMS
    offsets = row * (2 * ATOMS) + atoms
    real, imaginary = _load_row(state, offsets, ATOMS, mask)
    if change is not None:
        size = _load_setting(weight, weight_strides, row, frames, atoms, mask)
        real_change, imaginary_change = _load_row(change, offsets, ATOMS, mask)
        real += size * real_change
        imaginary += size * imaginary_change
    level = _load_setting(threshold, threshold_strides, row, frames, atoms, mask)
    share = _removed_share(real, imaginary, level)
    kept = 1 - relaxation * share
    _store_row(relaxed, offsets, ATOMS, mask, kept * real, kept * imaginary)
    mirrored = 1 - 2 * share
    _store_row(reflected, offsets, ATOMS, mask, mirrored * real, mirrored * imaginary)


def admm_step(
    state: Tensor,
    change: Tensor | None,
    weight: Tensor,
    threshold: Tensor,
    relaxation: float,
    dtype: torch.dtype,
) -> tuple[Tensor, Tensor]:
    """See `steps.admm_step`."""
    batch, frames, _, atoms = state.shape
    results = state.new_empty(state.shape), state.new_empty(state.shape, dtype=dtype)
    rows = state.contiguous(), None if change is None else change.contiguous()
    strides = _strides(weight, state), _strides(threshold, state)
    admm_kernel[batch * frames, triton.cdiv(atoms, _BLOCK)](
        *rows, weight, threshold, *results, *strides, frames, relaxation, atoms, _BLOCK
    )
    return results


@triton.jit
def _descend(
    ahead: tl.tensor,
    descent: tl.tensor,
    step: tl.tensor,
    level: tl.tensor,
    offsets: tl.tensor,
    ATOMS: tl.constexpr,
    mask: tl.tensor,
) -> tuple[tl.tensor, ...]:
    """Return Y, and the code that a step from it leads to."""
    ahead_real, ahead_imaginary = _load_row(ahead, offsets, ATOMS, mask)
    real, imaginary = _load_row(descent, offsets, ATOMS, mask)
    real = ahead_real + step * real
    imaginary = ahead_imaginary + step * imaginary
    kept = 1 - _removed_share(real, imaginary, level)
    return ahead_real, ahead_imaginary, kept * real, kept * imaginary


@triton.jit
def fista_kernel(
    code: tl.tensor,
    ahead: tl.tensor,
    descent: tl.tensor,
    size: tl.tensor,
    threshold: tl.tensor,
    age: tl.tensor,
    next_code: tl.tensor,
    next_ahead: tl.tensor,
    rounded: tl.tensor,
    next_age: tl.tensor,
    size_strides: tl.tuple,
    threshold_strides: tl.tuple,
    frames: tl.tensor,
    ATOMS: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """The momentum needs the whole frame's slope, so it passes twice; the second is cached."""
    row = tl.program_id(0).to(tl.int64)
    slopes = tl.zeros([BLOCK], tl.float32)
    momentum = 0.0
    for writing in tl.static_range(2):
        for start in range(0, ATOMS, BLOCK):
            atoms = start + tl.arange(0, BLOCK)
            mask = atoms < ATOMS
            offsets = row * (2 * ATOMS) + atoms
            step = _load_setting(size, size_strides, row, frames, atoms, mask)
            level = _load_setting(threshold, threshold_strides, row, frames, atoms, mask)
            y_real, y_imaginary, real, imaginary = _descend(
                ahead, descent, step, level, offsets, ATOMS, mask
            )
            old_real, old_imaginary = _load_row(code, offsets, ATOMS, mask)
            real_move = real - old_real
            imaginary_move = imaginary - old_imaginary
            if writing:
                _store_row(next_code, offsets, ATOMS, mask, real, imaginary)
                real += momentum * real_move
                imaginary += momentum * imaginary_move
                _store_row(next_ahead, offsets, ATOMS, mask, real, imaginary)
                _store_row(rounded, offsets, ATOMS, mask, real, imaginary)
            else:
                uphill = (y_real - real) * real_move + (y_imaginary - imaginary) * imaginary_move
                slopes += uphill / step
        if not writing:
            count = tl.where(tl.sum(slopes) > 0, 0.0, tl.load(age + row) + 1)
            tl.store(next_age + row, count)
            momentum = count / (count + 2)


def fista_step(
    code: Tensor,
    ahead: Tensor,
    descent: Tensor,
    size: Tensor,
    threshold: Tensor,
    age: Tensor,
    dtype: torch.dtype,
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """See `steps.fista_step`."""
    batch, frames, _, atoms = code.shape
    new = code.new_empty
    results = new(code.shape), new(code.shape), new(code.shape, dtype=dtype), new(age.shape)
    rows = code.contiguous(), ahead.contiguous(), descent.contiguous()
    strides = _strides(size, code), _strides(threshold, code)
    fista_kernel[(batch * frames,)](
        *rows, size, threshold, age.contiguous(), *results, *strides, frames, atoms, _BLOCK
    )
    return results


@triton.jit
def split_kernel(
    codes: tl.tensor,
    sparse: tl.tensor,
    change: tl.tensor,
    threshold: tl.tensor,
    next_codes: tl.tensor,
    next_sparse: tl.tensor,
    reflected: tl.tensor,
    threshold_strides: tl.tuple,
    relaxation: tl.tensor,
    ATOMS: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    row = tl.program_id(0).to(tl.int64)
    atoms = tl.program_id(1) * BLOCK + tl.arange(0, BLOCK)
    parts = tl.program_id(1) * (2 * BLOCK) + tl.arange(0, 2 * BLOCK)
    mask = parts < 2 * ATOMS
    offsets = row * (2 * ATOMS) + parts
    state = tl.load(codes + offsets, mask, other=0.0)
    goal = tl.load(sparse + offsets, mask, other=0.0)
    goal += tl.load(change + offsets, mask, other=0.0).to(tl.float32)
    state += relaxation * (goal - state)
    real, imaginary = tl.split(tl.reshape(state, [BLOCK, 2]))
    level = _load_setting(threshold, threshold_strides, row, 1, atoms, atoms < ATOMS)
    share = _removed_share(real, imaginary, level)
    share = tl.interleave(share, share)
    tl.store(next_codes + offsets, state, mask)
    tl.store(next_sparse + offsets, (1 - share) * state, mask)
    tl.store(reflected + offsets, ((1 - 2 * share) * state).to(reflected.dtype.element_ty), mask)


def split_step(
    codes: Tensor, sparse: Tensor, change: Tensor, threshold: Tensor, relaxation: float
) -> tuple[Tensor, Tensor, Tensor]:
    """See `steps.split_step`. Triton has no complex type, so it gets real views."""
    frames, atoms = codes.shape
    given = (torch.view_as_real(each.contiguous()) for each in (codes, sparse))
    states = codes.new_empty(codes.shape), codes.new_empty(codes.shape)
    reflected = change.new_empty(change.shape)
    results = *map(torch.view_as_real, states), reflected
    strides = threshold.expand(codes.shape)[:, None].stride()
    split_kernel[frames, triton.cdiv(atoms, _BLOCK)](
        *given, change.contiguous(), threshold, *results, strides, relaxation, atoms, _BLOCK
    )
    return *states, reflected
