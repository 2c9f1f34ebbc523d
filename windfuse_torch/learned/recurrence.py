"""Runs a one-layer, batch-first `nn.GRU` by the route that suits the call."""

import torch
from torch import Tensor, nn
from torch.nn.functional import linear

from windfuse_torch.functional.modes import is_constant, takes_gradients
from windfuse_torch.native.gru import advance, gru_kernel

_WEIGHTS = "weight_ih_l0", "weight_hh_l0", "bias_ih_l0", "bias_hh_l0"  # Pruning reorders them.
_FEWEST_FRAMES = 128  # Short calls are not worth a compiler's start.
_MOST_VALUES = 2048  # In the state. With more, torch's threads make up for its calls.


def recur(gru: nn.GRU, values: Tensor, hidden: Tensor) -> tuple[Tensor, Tensor]:
    """Map (batch, T, inputs) and the (1, batch, size) state to the outputs and the next state."""
    if _suits_kernel(gru, values, hidden):
        input_weight, weight, input_bias, bias = (getattr(gru, name) for name in _WEIGHTS)
        arrivals = linear(values.transpose(0, 1), input_weight, input_bias)
        states = advance(arrivals, hidden[0], weight, bias)
        return states.transpose(0, 1), states[-1:]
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
        and gru_kernel() is not None
    )
