"""The layers' weights, held in forms whose every value meets the constraint.

λ is held as its logarithm, η as its logit, and an atom as a direction that is normalised at each
use. So no optimiser needs a projection step. A weight that is not learnt is a buffer of the same
name and form, so a state dict passes between layers that learn different things.
"""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence

import torch
from torch import Tensor, nn

from windfuse_torch.errors import WindFuseError
from windfuse_torch.modes import has_values
from windfuse_torch.nn.dictionaries import Dictionaries
from windfuse_torch.sparse.checks import check_floats, check_lambdas, describe

LAMBDA_RANGE = 1e-8, 1e8  # Of a learnt λ, so that neither it nor a ratio of two leaves float32.
ETA_MARGIN = 1e-6  # How near a learnt η may come to 0 or 1, and not round to it.


def learnt_names(learn: str | Iterable[str], known: Sequence[str]) -> tuple[str, ...]:
    """Return the names in `learn`, which may be a single one, in the order of `known`."""
    several = isinstance(learn, Iterable) and not isinstance(learn, str)
    names = list(learn) if several else [learn]
    for name in names:
        if not isinstance(name, str) or name not in known:
            raise WindFuseError(f"learn takes any of {', '.join(known)}, got {name!r}")
    return tuple(name for name in known if name in names)


def check_dictionary(name: str, dictionary: Tensor) -> None:
    """Refuse anything but a finite, non-empty (F, N) tensor."""
    check_floats(name, dictionary)
    if dictionary.ndim != 2 or not dictionary.numel():
        raise WindFuseError(f"{name} must be (F, N), got {describe(dictionary)}")
    if has_values(dictionary) and not dictionary.isfinite().all():
        raise WindFuseError(f"{name} holds NaN or infinite values")


class _Weight(nn.Module):
    """A module whose call returns a weight, from a tensor `raw` that may take any values."""

    raw: Tensor

    def __init__(self, raw: Tensor, learn: bool) -> None:
        super().__init__()
        self.learn = learn
        raw = raw.detach().clone(memory_format=torch.contiguous_format)
        if learn:
            self.raw = nn.Parameter(raw)
        else:
            self.register_buffer("raw", raw)


class SparsityWeight(_Weight):
    """λ: one number, with no axes, or one for each atom, (atoms, 1).

    Args:
        lam: a number, or a tensor of one value, (atoms,) or (atoms, 1)
        like: a real tensor, for the type and the device
    """

    def __init__(self, lam: float | Tensor, atoms: int, learn: bool, like: Tensor) -> None:
        check_lambdas(lam)
        values = lam.to(like) if isinstance(lam, Tensor) else like.new_full((), float(lam))
        if values.shape in ((atoms,), (atoms, 1)):
            values = values.reshape(atoms, 1)
        elif values.numel() == 1:
            values = values.reshape(())
        else:
            raise WindFuseError(
                f"lambda must be one number, or ({atoms},) or ({atoms}, 1) for each atom, "
                f"got {tuple(values.shape)}"
            )
        if learn:
            _check_learnable("lambda", values, *LAMBDA_RANGE)
        super().__init__(values.log(), learn)

    def forward(self) -> Tensor:
        return (self.raw.clamp(*map(math.log, LAMBDA_RANGE)) if self.learn else self.raw).exp()


class ChannelWeight(_Weight):
    """η, with no axes."""

    def __init__(self, eta: float, learn: bool, like: Tensor) -> None:
        value = like.new_full((), float(eta))
        if learn:
            _check_learnable("eta", value, ETA_MARGIN, 1 - ETA_MARGIN)
        super().__init__(value.logit(), learn)

    def forward(self) -> Tensor:
        limit = -math.log(ETA_MARGIN)
        return (self.raw.clamp(-limit, limit) if self.learn else self.raw).sigmoid()


class FixedNorms(nn.Module):
    """Maps any (F, N, parts) directions to atoms that have the `norms`, (1, N, 1)."""

    norms: Tensor

    def __init__(self, norms: Tensor) -> None:
        super().__init__()
        self.register_buffer("norms", norms)

    def forward(self, raw: Tensor) -> Tensor:
        return _normalised(raw) * self.norms


def with_fixed_norms(matrices: Mapping[str, Tensor], learnt: Collection[str]) -> Dictionaries:
    """Hold copies of (F, N) dictionaries. The atoms of the `learnt` ones get unit norm."""
    raw, constraints = {}, {}
    for name, matrix in matrices.items():
        matrix = matrix.detach().resolve_conj()
        parts = torch.view_as_real(matrix) if matrix.is_complex() else matrix[..., None]
        parts = parts.to(torch.promote_types(parts.dtype, torch.float32))
        # At unit norm, so that a learning rate means the same for any dictionary.
        raw[name] = _normalised(parts).contiguous()
        norms = (parts * raw[name]).sum((0, 2), keepdim=True)
        if name in learnt and has_values(norms) and not norms.all():
            raise WindFuseError(f"an atom of zeros cannot be learnt, got {int((norms == 0).sum())}")
        constraints[name] = FixedNorms(torch.ones_like(norms) if name in learnt else norms)
    return Dictionaries(raw, learnt, constraints)


def _normalised(parts: Tensor) -> Tensor:
    """Scale each atom of (F, N, parts) to unit norm. An atom of zeros stays as it is."""
    # By the largest entry first, so that the squares neither overflow nor vanish.
    largest = parts.detach().abs().amax(0, keepdim=True).amax(2, keepdim=True)
    parts = parts / torch.where(largest > 0, largest, 1)
    return parts * parts.square().sum(0, keepdim=True).sum(2, keepdim=True).clamp_min(0.5).rsqrt()


def _check_learnable(name: str, values: Tensor, low: float, high: float) -> None:
    if has_values(values) and (outside := (values < low) | (values > high)).any():
        first = values[outside][0].item()
        raise WindFuseError(f"a learnt {name} must start from {low:g} to {high:g}, got {first:g}")


def summary(weight: Tensor) -> str:
    """Return a weight as a layer prints it."""
    if not has_values(weight):
        return "..."
    low, high = (each.item() for each in weight.detach().aminmax())
    return f"{low:.4g} to {high:.4g} by atom" if weight.ndim else f"{low:.4g}"


def check_layer_type(weight: Tensor) -> None:
    """Refuse a layer that `.to()` has given a type that the solvers cannot work in."""
    if weight.dtype not in (torch.float32, torch.float64):
        raise WindFuseError(f"the layer must be float32 or float64, got {weight.dtype}")
