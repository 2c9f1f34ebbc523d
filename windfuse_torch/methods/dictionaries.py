"""A model's dictionaries as parameters, and their prepared form for the solvers."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from windfuse_torch.functional.composite import Atoms
from windfuse_torch.functional.products import product_dtype
from windfuse_torch.storage import DICTIONARIES, load_parts


def _occupied_bins(pairs: Tensor) -> int:
    return int(pairs.flatten(1).any(1).nonzero().max()) + 1


class Dictionaries(nn.Module):
    """Holds each as real (257, atoms, 2) pairs, because `.to(float32)` drops imaginary parts."""

    def __init__(self, pairs: Mapping[str, Tensor]) -> None:
        super().__init__()
        for name, value in pairs.items():
            self.register_parameter(name, nn.Parameter(value, requires_grad=False))
        self._prepared: dict[str, tuple[object, Atoms]] = {}
        self._measure_bands(None)
        self.register_load_state_dict_post_hook(Dictionaries._measure_bands)

    def _measure_bands(self, _: object) -> None:
        self._bands = {name: _occupied_bins(value) for name, value in self.named_parameters()}

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_prepared": {}}  # oneDNN's packed tensors cannot be copied.

    def prepared(self, names: Sequence[str], precision: str, signal: Tensor) -> dict[str, Atoms]:
        """Return atoms for coding `signal`. A dictionary that is not held is the shipped one."""
        held = dict(self.named_parameters())
        dtype = product_dtype(precision, signal, *held.values())
        absent = [name for name in names if name in DICTIONARIES and name not in held]
        atoms = {name: self._atoms(name, held[name], dtype) for name in names if name in held}
        for name, pairs in load_parts(None, absent)[0].dictionaries.items():
            matrix = torch.view_as_complex(pairs.to(signal.device, signal.real.dtype))
            atoms[name] = Atoms(matrix, dtype, _occupied_bins(pairs))
        return atoms

    def _atoms(self, name: str, pairs: Tensor, dtype: torch.dtype) -> Atoms:
        if pairs.requires_grad or pairs.is_inference() or type(pairs) is not nn.Parameter:
            return Atoms(torch.view_as_complex(pairs), dtype, self._bands[name])
        key = pairs.data_ptr(), pairs._version, dtype, torch.is_inference_mode_enabled()
        if name not in self._prepared or self._prepared[name][0] != key:
            self._prepared[name] = (
                key,
                Atoms(torch.view_as_complex(pairs), dtype, self._bands[name]),
            )
        return self._prepared[name][1]
