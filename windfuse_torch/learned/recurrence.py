"""Runs a one-layer, batch-first `nn.GRU` by the route that suits the call."""

from functools import partial

import torch
from torch import Tensor, nn
from torch.nn.functional import linear, pad

from windfuse_torch.functional.modes import is_constant, takes_gradients
from windfuse_torch.native.loading import PANEL, kernel

_gru = partial(kernel, "gru", 6, 0, 3)
_FEWEST_FRAMES = 128  # Short calls are not worth a compiler's start.
_MOST_VALUES = 2048  # In the state. With more, torch's threads make up for its calls.


def recur(gru: nn.GRU, values: Tensor, hidden: Tensor) -> tuple[Tensor, Tensor]:
    """Map (batch, T, inputs) and the (1, batch, size) state to the outputs and the next state."""
    if _suits_kernel(gru, values, hidden):
        return _compiled(gru, values, hidden)
    # cuDNN refuses gradients in eval mode. With no dropout, the mode changes no value.
    lent = not gru.training and takes_gradients(values, hidden, *gru.parameters())
    if lent:
        gru.training = True
    try:
        memory, hidden = gru(values, hidden.to(values.dtype))
    finally:
        if lent:
            gru.training = False
    return memory, hidden


def _suits_kernel(gru: nn.GRU, values: Tensor, hidden: Tensor) -> bool:
    """A layer that is replaced, parametrised, pruned or watched has to be called."""
    plain = type(gru) is nn.GRU and not (gru._forward_hooks or gru._forward_pre_hooks)
    return (
        plain
        and (gru.num_layers, gru.bias, gru.bidirectional, gru.batch_first) == (1, True, False, True)
        and all(
            is_constant(each) and each.dtype == torch.float32
            for each in (values, hidden, *gru.parameters())
        )
        and not torch.is_autocast_enabled("cpu")
        and values.shape[1] >= _FEWEST_FRAMES
        and hidden.numel() <= _MOST_VALUES
        and _gru() is not None
    )


@torch.no_grad()
def _compiled(gru: nn.GRU, values: Tensor, hidden: Tensor) -> tuple[Tensor, Tensor]:
    input_weight, weight, input_bias, bias = gru.parameters()
    arrivals = linear(values.transpose(0, 1), input_weight, input_bias).contiguous()
    (frames, rows, width), size = arrivals.shape, gru.hidden_size
    states = values.new_empty(frames + 1, rows, size)
    states[0] = hidden[0]
    spare = -width % PANEL
    panels = pad(weight, (0, 0, 0, spare)).view(-1, PANEL, size).mT.contiguous()
    spans = values.new_tensor([0, size], dtype=torch.int32).repeat(len(panels))
    arrays = arrivals, states, panels, spans, pad(bias, (0, spare)), torch.empty_like(arrivals[0])
    advance = _gru()
    assert advance is not None
    advance(*(each.data_ptr() for each in arrays), frames, rows, size)
    return states[1:].transpose(0, 1), states[-1:]
