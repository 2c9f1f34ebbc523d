"""A step's torch code and its Triton kernel, as one custom operator."""

import importlib
import importlib.util
import os
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import _disable_current_modes

from windfuse_torch.errors import WindFuseWarning, one_line
from windfuse_torch.modes import has_values, takes_gradients

HAS_TRITON = importlib.util.find_spec("triton") is not None
INTERPRETED = HAS_TRITON and os.environ.get("TRITON_INTERPRET") == "1"
_LIBRARY = torch.library.Library("windfuse", "DEF")
_TOLERANCES = {torch.bfloat16: 2e-2}  # And for float32:
_TOLERANCE = 1e-4
Outputs = tuple[Tensor, ...]


def runs_kernels(first: Tensor, *others: Tensor) -> bool:
    """Whether a step on these tensors is a kernel. Derivatives and float64 take the torch code."""
    on_gpu = first.is_meta or (first.is_cuda and HAS_TRITON) or (first.is_cpu and INTERPRETED)
    if not on_gpu or first.dtype not in (torch.float32, torch.complex64):
        return False
    if takes_gradients(first, *others):
        return False
    transformed = torch._C._are_functorch_transforms_active
    return torch.compiler.is_compiling() or not (torch.jit.is_tracing() or transformed())


def kernels() -> Any:
    """Return the module of the kernels. Importing Triton takes a second, so it waits until now."""
    return importlib.import_module("windfuse_torch.sparse.kernels")


class Fused:
    """Calls `plain`, or on a GPU the function of the same name in `kernels.py`.

    Before a kernel's first use on a device, it is compared with `plain`. If it fails to build or
    differs, there is one warning and `plain` runs from then on. That trial is inside the operator,
    where torch.compile does not look.

    Args:
        sample: maps a tensor on the device and the products' type to arguments for the trial
    """

    def __init__(
        self,
        plain: Callable[..., Outputs],
        sample: Callable[[Tensor, torch.dtype], tuple[object, ...]],
    ) -> None:
        self.plain = plain
        self.sample = sample
        self.name = plain.__name__
        self.usable: dict[torch.device, bool] = {}
        _LIBRARY.define(self.name + torch.library.infer_schema(plain, mutates_args=()))
        _LIBRARY.impl(self.name, self._run, "CompositeExplicitAutograd")
        self.operator = getattr(torch.ops.windfuse, self.name).default
        torch.library.register_fake(self.operator, self._shapes, lib=_LIBRARY)

    def __call__(self, *arguments: Any) -> Outputs:
        fused = runs_kernels(*(each for each in arguments if isinstance(each, Tensor)))
        results: Outputs = (self.operator if fused else self.plain)(*arguments)
        return results

    def _shapes(self, *arguments: Any) -> Outputs:
        return tuple(each.new_empty(each.shape) for each in self.plain(*arguments))

    def _run(self, first: Tensor, *rest: Any) -> Outputs:
        # While a CUDA graph is captured there can be no trial, and the torch code stands in.
        if first.device not in self.usable and has_values(first):
            self.usable[first.device] = True
            self._launch(first.device, lambda: self._compare(first))
        if self.usable.get(first.device):
            kernel = getattr(kernels(), self.name)
            if results := self._launch(first.device, lambda: kernel(first, *rest)):
                return results
        # An operator's outputs are dense, and share no memory.
        dense = torch.contiguous_format
        return tuple(each.clone(memory_format=dense) for each in self.plain(first, *rest))

    def _compare(self, like: Tensor) -> Outputs:
        with _disable_current_modes():
            for dtype in (torch.float32, torch.bfloat16):
                arguments = self.sample(like, dtype)
                results: Outputs = getattr(kernels(), self.name)(*arguments)
                for found, wanted in zip(results, self.plain(*arguments), strict=True):
                    tolerance = _TOLERANCES.get(wanted.dtype, _TOLERANCE)
                    if not torch.allclose(found, wanted, tolerance, tolerance):
                        raise RuntimeError("its result differs from torch's")
        return results

    def _launch(self, device: torch.device, work: Callable[[], Outputs]) -> Outputs:
        """Return what `work` does. Each new shape is built anew, so any call may fail."""
        try:
            with torch.cuda.device(device if device.type == "cuda" else -1):
                return work()
        except torch.OutOfMemoryError:
            raise
        except Exception as error:  # Triton and the C compiler that it calls have many classes.
            self.usable[device] = False
            notice = f"the GPU kernel {self.name} is not used, so solving is slower"
            warnings.warn(f"{notice}: {one_line(error)[:200]}", WindFuseWarning, stacklevel=2)
            return ()
