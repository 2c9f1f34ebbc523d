"""The modes that a caller may have put torch in.

Shortcuts that read values, keep them for later or call private kernels are only for the case
where torch neither records nor transforms what it computes.
"""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

import torch
from torch import Tensor
from torch._subclasses import FakeTensor
from torch.autograd import forward_ad


def in_forward_mode() -> bool:
    """Whether tensors may carry tangents, which `requires_grad` does not show."""
    return forward_ad._current_level >= 0


def takes_gradients(*inputs: Tensor) -> bool:
    """Whether autograd follows any of them, in backward or in forward mode."""
    backward = torch.is_grad_enabled() and any(each.requires_grad for each in inputs)
    return backward or in_forward_mode()


def has_values(tensor: Tensor) -> bool:
    """Whether Python may branch on it: not in a captured graph, nor under `torch.func`.

    On a GPU, to do so is to wait for it.
    """
    return not (
        torch.compiler.is_compiling()
        or torch.jit.is_tracing()
        or torch._C._are_functorch_transforms_active()
        or tensor.is_meta
        or isinstance(tensor, FakeTensor)
        or (tensor.is_cuda and torch.cuda.is_current_stream_capturing())
    )


def on_host(tensor: Tensor) -> bool:
    """Whether its values can be read with no wait for a device."""
    return tensor.device.type == "cpu" and has_values(tensor)


def may_be_kept(tensor: Tensor) -> bool:
    """Whether what is computed from it can serve a later call too."""
    return has_values(tensor) and not takes_gradients(tensor)


def is_constant(tensor: Tensor) -> bool:
    """Whether it is no more than numbers on the host, with no derivative to pass on."""
    return on_host(tensor) and not takes_gradients(tensor)


def may_use_tf32() -> bool:
    """Whether a GPU's products in float32 may keep only 10 bits. A graph may run either way."""
    return torch.compiler.is_compiling() or torch.backends.cuda.matmul.fp32_precision == "tf32"


def without_autocast(device: torch.device) -> AbstractContextManager[object]:
    """Switch autocast off. The meta device has none."""
    # torch 2.11 cannot compile `is_autocast_available`.
    return nullcontext() if device.type == "meta" else torch.autocast(device.type, enabled=False)


@contextmanager
def making_on_cpu() -> Iterator[None]:
    """Set another default device aside. Where there is none, this costs the operators nothing."""
    with nullcontext() if torch.empty(0).is_cpu else torch.device("cpu"):
        yield
