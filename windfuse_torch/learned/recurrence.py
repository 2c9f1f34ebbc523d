"""Runs an `nn.GRU` so that gradients pass through it in eval mode too."""

from torch import Tensor, nn

from windfuse_torch.modes import takes_gradients


def recur(gru: nn.GRU, values: Tensor, hidden: Tensor) -> tuple[Tensor, Tensor]:
    """Map (batch, T, inputs) and the (1, batch, size) state to the outputs and the next state."""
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
