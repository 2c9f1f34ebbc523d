"""`Dictionaries`: the module that holds the atoms of every layer, model and training."""

from collections.abc import Collection, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from windfuse_torch.fusion.reweighting import REWEIGHTING_SHAPE
from windfuse_torch.modes import has_values, making_on_cpu, may_be_kept
from windfuse_torch.sparse.composite import Atoms
from windfuse_torch.storage import is_dictionary_shape, load_parts


class Dictionaries(nn.Module):
    """Dictionaries by name, as attributes, and their prepared form for the solvers.

    Each is held as real (F, N, 2) pairs, because `.to(float32)` drops imaginary parts, or as
    (F, N, 1) if it is real. They are read as attributes, because replicas, parametrisations and
    pruning unlist a parameter.

    Args:
        raw: what is held for each name
        parameters: the names of those that are parameters. The others are buffers
        constraints: for any name, a module that maps what is held to the dictionary
        pricing: the weights of `fusion.reweighting`, if there are any
    """

    pricing: Tensor | None

    def __init__(
        self,
        raw: Mapping[str, Tensor],
        parameters: Collection[str],
        constraints: Mapping[str, nn.Module] | None = None,
        pricing: Tensor | None = None,
    ) -> None:
        super().__init__()
        self.names = tuple(raw)
        for name, value in raw.items():
            if name in parameters:
                self.register_parameter(name, nn.Parameter(value))
            else:
                self.register_buffer(name, value)
        self.constraints = nn.ModuleDict(constraints)
        self.register_buffer("pricing", pricing)
        self._spare: tuple[str, ...] = ()
        self._prepared = _Prepared()
        # Meta tensors have no values to read a band from, and are to count the work that is done.
        self._first_bands = {name: _band(value) for name, value in raw.items()}
        if not constraints:
            self.register_load_state_dict_pre_hook(_resize_for_state_dict)

    def hold_spare(self, name: str, pairs: Tensor) -> None:
        """Keep one that only a call with no contact channel needs, outside the state dict."""
        self.register_buffer(name, pairs, persistent=False)
        self._spare += (name,)

    def holds(self, name: str) -> bool:
        return name in self.names + self._spare

    @property
    def bins(self) -> int | None:
        """F, or None if none is held."""
        held = self.names + self._spare
        return len(getattr(self, held[0])) if held else None

    def pairs(self, name: str) -> Tensor:
        """Return the dictionary in effect, in the shape in which it is held."""
        raw: Tensor = getattr(self, name)
        return self.constraints[name](raw) if name in self.constraints else raw

    def matrix(self, name: str) -> Tensor:
        """Return the dictionary in effect as (F, N), complex or real."""
        pairs = self.pairs(name)
        return torch.complex(*pairs.unbind(-1)) if pairs.shape[-1] == 2 else pairs[..., 0]

    def pairs_or_shipped(self, name: str, like: Tensor) -> Tensor:
        """Return `pairs`, or for one that is not held, the shipped one as real `like` is."""
        if self.holds(name):
            return self.pairs(name)
        with making_on_cpu():
            return load_parts(None, [name])[0].dictionaries[name].to(like)

    def prepared(self, name: str, pairs: Tensor, dtype: torch.dtype) -> Atoms:
        """Return the atoms for (F, N, 2) `pairs`, with products in `dtype`.

        They are kept, with all that the solvers derive from them, while the values stay the same.
        """
        if pairs.is_meta:
            return _prepare(
                pairs, dtype, min(self._first_bands.get(name) or len(pairs), len(pairs))
            )
        if not may_be_kept(pairs):
            return _prepare(pairs, dtype, _band(pairs))
        # Only the values can tell: a write through `.data` leaves no other trace.
        source, atoms = self._prepared.get(name, (pairs, None))
        alike = (source.dtype, source.device) == (pairs.dtype, pairs.device)
        if atoms is None or atoms.dtype != dtype or not (alike and torch.equal(source, pairs)):
            # A later call may take gradients, and could not use tensors made in inference mode.
            with torch.inference_mode(False), torch.no_grad():
                source = pairs.detach().clone()
                atoms = _prepare(source, dtype, _band(source))
            self._prepared[name] = source, atoms
        return atoms

    def extra_repr(self) -> str:
        shapes = {name: getattr(self, name).shape for name in self.names}
        return "\n".join(f"{name}: bins={f}, atoms={n}" for name, (f, n, _) in shapes.items())


class _Prepared(dict[str, tuple[Tensor, Atoms]]):
    """Each name's last values and their atoms. A copy or a pickle of it is empty."""

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return _Prepared, ()


def _occupied(pairs: Tensor) -> Tensor:
    """Return a boolean (F,), which is false for the empty bins at the top."""
    return pairs.detach().flatten(1).any(1).flip(0).cumsum(0).flip(0) > 0


def _band(pairs: Tensor) -> int | None:
    """Return the number of bins under the empty ones, where the values can be read."""
    return int(_occupied(pairs).sum()) if has_values(pairs) else None


def _prepare(pairs: Tensor, dtype: torch.dtype, band: int | None) -> Atoms:
    """Return a complex copy. Empty bins at the top take no gradient, so a bandwidth stays."""
    matrix = torch.complex(*(pairs * _occupied(pairs)[:, None, None]).unbind(-1))
    return Atoms(matrix, dtype, band)


def _resize_for_state_dict(
    own: Dictionaries, weights: dict[str, Tensor], prefix: str, *_: Any
) -> None:
    """Take on a state dict's frame length and numbers of atoms, and whether it reweights λ."""
    for name, held in own.named_parameters(recurse=False):
        if (given := weights.get(prefix + name)) is None:
            continue
        if given.shape != held.shape and is_dictionary_shape(given.shape):
            held.data = held.new_zeros(given.shape)
            held.grad = None
        own._first_bands[name] = _band(given)
        if name == "speech":
            own.pricing = (
                held.new_zeros(REWEIGHTING_SHAPE) if f"{prefix}pricing" in weights else None
            )
