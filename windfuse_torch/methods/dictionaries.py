"""A model's dictionaries as parameters, and their prepared form for the solvers."""

from collections.abc import Mapping, Sequence
from typing import Any

from torch import Tensor, nn

from windfuse_torch.functional.modes import making_on_cpu
from windfuse_torch.functional.products import product_dtype
from windfuse_torch.functional.solvers.composite import Atoms
from windfuse_torch.functional.solvers.reweighting import REWEIGHTING_SHAPE
from windfuse_torch.functional.spectral import frame_length
from windfuse_torch.nn.prepared import PreparedAtoms
from windfuse_torch.storage import DICTIONARIES, is_dictionary_shape, load_parts


def _shipped(name: str, signal: Tensor) -> Tensor:
    with making_on_cpu():
        pairs = load_parts(None, [name])[0].dictionaries[name]
    return pairs.to(signal.device, signal.real.dtype)


class Dictionaries(nn.Module):
    """The dictionaries of a model, as parameters named `speech`, `wind` and `contact_noise`.

    Each is held as real (F, atoms, 2) pairs, because `.to(float32)` drops imaginary parts. They are
    read as attributes, because replicas, parametrisations and pruning unlist a parameter. The
    buffer `pricing` holds the weights of `solvers.reweighting`, if the model has any.
    """

    pricing: Tensor | None

    def __init__(self, pairs: Mapping[str, Tensor], pricing: Tensor | None = None) -> None:
        super().__init__()
        self.register_buffer("pricing", pricing)
        self.names = tuple(pairs)
        for name, value in pairs.items():
            self.register_parameter(name, nn.Parameter(value, requires_grad=False))
        self._spare: tuple[str, ...] = ()
        self._prepared = PreparedAtoms()
        self.register_load_state_dict_pre_hook(_resize_for_state_dict)

    def hold_spare(self, name: str, pairs: Tensor) -> None:
        """Keep one that only a call with no contact channel needs, outside the state dict."""
        self.register_buffer(name, pairs, persistent=False)
        self._spare += (name,)

    @property
    def frame(self) -> int | None:
        """Return the frame length that they are for, or None if there are none."""
        held = self.names + self._spare
        return frame_length(getattr(self, held[0]).shape[0]) if held else None

    def prepared(self, names: Sequence[str], precision: str, signal: Tensor) -> dict[str, Atoms]:
        """Return atoms for coding `signal`. A dictionary that was never held is the shipped one."""
        held = self.names + self._spare
        pairs = {
            name: getattr(self, name) if name in held else _shipped(name, signal)
            for name in names
            if name in DICTIONARIES
        }
        dtype = product_dtype(precision, signal, *pairs.values())
        return {name: self._prepared.get(name, value, dtype) for name, value in pairs.items()}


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
        if name == "speech":
            own.pricing = (
                held.new_zeros(REWEIGHTING_SHAPE) if f"{prefix}pricing" in weights else None
            )
