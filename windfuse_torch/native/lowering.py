"""Lowering: torch's compound operations, written in the few that a `Graph` has."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import linear

from windfuse_torch.errors import WindFuseError


class NotExportable(WindFuseError):
    """The step uses something that a `Graph` cannot express."""

    def __init__(self, what: str) -> None:
        super().__init__(f"the network cannot be exported: it uses {what}")


def _clamp(values: Tensor, min: float | None = None, max: float | None = None) -> Tensor:
    values = values if min is None else values.maximum(torch.tensor(min))
    return values if max is None else values.minimum(torch.tensor(max))


def _lerp(start: Tensor, end: Tensor, weight: float) -> Tensor:
    return end + (start - end) * (1 - torch.tensor(weight, dtype=torch.float32))


def _mean(values: Tensor, dim: int, keepdim: bool = False) -> Tensor:
    return values.sum(dim, keepdim=keepdim) * (1 / values.shape[dim])


def _stack(tensors: Sequence[Tensor], dim: int = 0) -> Tensor:
    return torch.cat([each.unsqueeze(dim) for each in tensors], dim)


def _pad(values: Tensor, pad: Sequence[int], mode: str = "constant", value: Any = None) -> Tensor:
    if mode != "constant" or min(pad) < 0:
        raise NotExportable("padding that is not a constant border")
    for index, widths in enumerate(zip(pad[::2], pad[1::2], strict=True)):
        if any(widths):
            axis = values.ndim - 1 - index
            shapes = ((*values.shape[:axis], n, *values.shape[axis + 1 :]) for n in widths)
            before, after = (torch.full(shape, float(value or 0)) for shape in shapes)
            values = torch.cat([before, values, after], axis)
    return values


def _layer_norm(values: Tensor, shape: Sequence[int], weight: Any, bias: Any, eps: float) -> Tensor:
    if len(shape) != 1 or weight is None or bias is None:
        raise NotExportable("a layer norm over several axes, or without weights")
    centred = values - values.mean(-1, keepdim=True)
    scale = ((centred * centred).mean(-1, keepdim=True) + eps).rsqrt()
    result: Tensor = centred * scale * weight + bias
    return result


def _conv2d(
    values: Tensor, kernel: Tensor, bias: Tensor, stride: Sequence[int], padding: Sequence[int]
) -> Tensor:
    """A convolution over (1, channels, frames, bands) as one matrix product, as in im2col.

    With bands outermost, each window is one run of memory, so no window is copied.
    """
    if len(values) != 1 or values.shape[2] != kernel.shape[2] or padding[0]:
        raise NotExportable("a convolution that gives more than one frame")
    bands = _pad(values[0].permute(2, 1, 0), (0, 0, 0, 0, padding[1], padding[1])).contiguous()
    matrix = kernel.permute(0, 3, 2, 1).flatten(1)
    count = (len(bands) - kernel.shape[3]) // stride[1] + 1
    windows = bands.as_strided((count, matrix.shape[1]), (stride[1] * bands[0].numel(), 1))
    return linear(windows, matrix, bias).T[None, :, None]


def _gru(
    values: Tensor, hidden: Tensor, weights: Sequence[Tensor], *options: Any
) -> tuple[Tensor, Tensor]:
    """One time step of `torch.nn.GRU`, by the equations in its documentation."""
    if len(weights) != 4 or hidden.shape[0] != 1 or not options[-1] or values.shape[1] != 1:
        raise NotExportable("a GRU that is not one batch-first layer with biases")
    from_input = linear(values[:, 0], *weights[::2])
    from_hidden = linear(hidden[0], *weights[1::2])
    size = hidden.shape[-1]
    gates = (from_input[:, : 2 * size] + from_hidden[:, : 2 * size]).sigmoid()
    reset, update = gates.split(size, 1)
    candidate = (from_input[:, 2 * size :] + reset * from_hidden[:, 2 * size :]).tanh()
    following = candidate + update * (hidden[0] - candidate)
    return following[:, None], following[None]


LOWERED: dict[str, Callable[..., Any]] = {
    "clamp": _clamp,
    "conv2d": _conv2d,
    "gru": _gru,
    "layer_norm": _layer_norm,
    "lerp": _lerp,
    "mean": _mean,
    "neg": lambda values: values * -1,
    "pad": _pad,
    "rdiv": lambda values, other: torch.div(torch.tensor(other), values),
    "rsqrt": lambda values: 1 / values.sqrt(),
    "rsub": lambda values, other: torch.sub(torch.tensor(other), values),
    "square": lambda values: values * values,
    "stack": _stack,
}
