"""Exponential averages and peaks over frames, computed without a loop over frames."""

import math

import torch
from torch import Tensor

from windfuse_torch.dsp.spectral import FRAME, SAMPLE_RATE

_BLOCK = 64  # Frames whose recursion is unrolled into one matrix product.


def frame_decay(seconds: float, frame: int = FRAME) -> float:
    """Return the per-frame decay of an average with this time constant."""
    return math.exp(-(frame // 2) / SAMPLE_RATE / seconds)


def running_mean(values: Tensor, previous: Tensor, decay: float) -> Tensor:
    """Return y[t] = decay * y[t - 1] + (1 - decay) * values[t].

    Args:
        values: (batch, T, ...)
        previous: (batch, 1, ...), the average before the first frame
    """
    frames = values.shape[1]
    if frames == 1:
        return torch.lerp(values, previous, decay)
    steps = torch.arange(min(frames, _BLOCK), dtype=values.dtype, device=values.device)
    kernel = ((1 - decay) * decay ** (steps[:, None] - steps).abs()).tril()
    carried = (decay ** (steps + 1))[:, None]
    last = previous.flatten(2)
    blocks = []
    for block in values.flatten(2).split(_BLOCK, dim=1):
        size = block.shape[1]
        blocks.append(torch.addcmul(kernel[:size, :size] @ block, carried[:size], last))
        last = blocks[-1][:, -1:]
    return torch.cat(blocks, dim=1).view(values.shape)


def running_peak(values: Tensor, previous: Tensor, fall: float) -> Tensor:
    """Return y[t] = max(y[t - 1] - fall, values[t]), with the shapes of `running_mean`."""
    if values.shape[1] == 1:
        return torch.maximum(values, previous - fall)
    steps = torch.arange(1, values.shape[1] + 1, dtype=values.dtype, device=values.device)
    fallen = fall * steps.view(-1, *[1] * (values.ndim - 2))
    return torch.maximum((values + fallen).cummax(1).values, previous) - fallen
