"""The part of a GRU that must go frame by frame, in C."""

from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from windfuse_torch.native.c_step import PANEL, panels_of
from windfuse_torch.native.loading import kernel

gru_kernel = partial(kernel, "gru", 6, 0, 3)


def advance(arrivals: Tensor, hidden: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
    """Map the input's products, (T, rows, 3 size), to the (T, rows, size) states after `hidden`."""
    frames, (rows, size), function = len(arrivals), hidden.shape, gru_kernel()
    assert function is not None
    states = arrivals.new_empty(frames + 1, rows, size)
    states[0] = hidden
    matrix = map(torch.from_numpy, panels_of(weight.detach().numpy().T))
    bias, old = pad(bias, (0, -len(bias) % PANEL)), arrivals.new_empty(rows, 3 * size)
    arrays = [each.contiguous() for each in (arrivals, states, *matrix, bias, old)]
    function(*(each.data_ptr() for each in arrays), frames, rows, size)
    return states[1:]
