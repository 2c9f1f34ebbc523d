"""What a step of each solver does to the codes, between its two large products.

Each is written here in torch. On a GPU it is one kernel of `kernels.py` instead.
"""

from functools import partial

import torch
from torch import Tensor

from windfuse_torch.dsp.spectral import power
from windfuse_torch.sparse.operators import Fused, runs_kernels
from windfuse_torch.sparse.products import from_pairs
from windfuse_torch.sparse.thresholding import inverse_magnitude, shrink

_SAMPLE_ATOMS = 1000  # As in the shipped dictionaries, so that the trial's build serves them too.


def _sample(like: Tensor, *shape: int) -> Tensor:
    """Return values from -1 to 1 that follow no pattern, and take no random number."""
    steps = torch.arange(torch.Size(shape).numel(), dtype=torch.float32, device=like.device)
    return (steps.square() % 977).sin().view(shape)


def _admm_sample(like: Tensor, dtype: torch.dtype) -> tuple[object, ...]:
    state, change = _sample(like, 2, 2, 3, 2, _SAMPLE_ATOMS)
    weight, threshold = 0.1 + _sample(like, 2, 2, 1, 1, _SAMPLE_ATOMS).abs()
    return state, change.to(dtype), weight, threshold, 1.8, dtype


@partial(Fused, sample=_admm_sample)
def admm_step(
    state: Tensor,
    change: Tensor | None,
    weight: Tensor,
    threshold: Tensor,
    relaxation: float,
    dtype: torch.dtype,
) -> tuple[Tensor, Tensor]:
    """For Z = state + weight · change and its code C, give Z + α (C − Z), and 2 C − Z in `dtype`.

    Args:
        state, change: (batch, T, 2, atoms) rows
        weight, threshold: positive, and they broadcast to (batch, T, 1, atoms)
    """
    state = state if change is None else torch.addcmul(state, change, weight)
    # The share of the state that thresholding removes, which is the dual.
    share = threshold * inverse_magnitude(state, threshold)
    reflected = torch.addcmul(state, state, share, value=-2)
    return torch.addcmul(state, state, share, value=-relaxation), reflected.to(dtype)


def sparse_part(state: Tensor, threshold: Tensor) -> Tensor:
    """Return `shrink` for a positive threshold. ADMM's kernel gives it, with a relaxation of 1."""
    if runs_kernels(state, threshold):
        return admm_step(state, None, threshold, threshold, 1.0, torch.bfloat16)[0]
    return shrink(state, threshold)


def with_momentum(
    code: Tensor, previous: Tensor, ahead: Tensor, size: Tensor, age: Tensor, dims: tuple[int, ...]
) -> tuple[Tensor, Tensor]:
    """Return FISTA's next Y and k. It restarts where the step went uphill, summed over `dims`."""
    move = code - previous
    slope = ((ahead - code) * move / size).sum(dims, keepdim=True)
    age = torch.where(slope > 0, 0.0, age + 1)
    return torch.addcmul(code, age / (age + 2), move), age


def _fista_sample(like: Tensor, dtype: torch.dtype) -> tuple[object, ...]:
    code, ahead, descent = _sample(like, 3, 2, 3, 2, _SAMPLE_ATOMS)
    size, threshold = 0.1 + _sample(like, 2, 2, 1, 1, _SAMPLE_ATOMS).abs()
    ahead = torch.stack([code[0], 2 * ahead[1] + code[1]])  # So that some frames restart.
    return code, ahead, descent.to(dtype), size, threshold, 3 + 0 * code[..., :1, :1], dtype


@partial(Fused, sample=_fista_sample)
def fista_step(
    code: Tensor,
    ahead: Tensor,
    descent: Tensor,
    size: Tensor,
    threshold: Tensor,
    age: Tensor,
    dtype: torch.dtype,
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Return the next C and Y, that Y in `dtype`, and the next k.

    Args:
        code, ahead, descent: C, Y and Dᴴ (S − D Y), as (batch, T, 2, atoms) rows
        size, threshold: μ and λ μ, which broadcast to (batch, T, 1, atoms)
        age: k, (batch, T, 1, 1)
    """
    following = shrink(torch.addcmul(ahead, size, descent), threshold)
    ahead, age = with_momentum(following, code, ahead, size, age, (2, 3))
    return following, ahead, ahead.to(dtype), age


def _split_sample(like: Tensor, dtype: torch.dtype) -> tuple[object, ...]:
    codes, sparse, change = _sample(like, 3, 5, _SAMPLE_ATOMS, 2)
    threshold = 0.1 + _sample(like, 5, _SAMPLE_ATOMS).abs()
    codes, sparse = (torch.complex(*each.unbind(-1)) for each in (codes, sparse))
    return codes, sparse, change.to(dtype), threshold, 1.5


@partial(Fused, sample=_split_sample)
def split_step(
    codes: Tensor, sparse: Tensor, change: Tensor, threshold: Tensor, relaxation: float
) -> tuple[Tensor, Tensor, Tensor]:
    """Return the next z and x, and 2 x − z in the form of `change`.

    Args:
        codes, sparse: z and x, complex (frames, atoms)
        change: how far the projection moved 2 x − z, as real (frames, atoms, 2) pairs
        threshold: positive, and it broadcasts to the codes
    """
    codes = torch.lerp(codes, sparse + from_pairs(change, codes), relaxation)
    share = threshold * power(codes).clamp_min(threshold * threshold).rsqrt()
    sparse = codes.addcmul(codes, share, value=-1)
    return codes, sparse, torch.view_as_real(torch.lerp(codes, sparse, 2.0)).to(change.dtype)
