"""A GRU that trains faster on a CPU than torch's, which adds up a weight gradient per frame."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import linear


class _Recurrence(torch.autograd.Function):
    """The part of a GRU that must go frame by frame. Time is the first axis."""

    @staticmethod
    def forward(context: Any, new: Tensor, start: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
        size, transposed = start.shape[-1], weight.T.contiguous()
        hidden = start.expand(len(new) + 1, -1, -1).clone()
        old, gates = torch.empty_like(new), torch.empty_like(new[..., size:])
        candidates, states = torch.empty_like(hidden[1:]), hidden.unbind()
        parts = *new.split(2 * size, -1), old, *old.split(2 * size, -1), *gates.chunk(2, -1)
        frames = zip(states[:-1], states[1:], gates, candidates, *parts, strict=True)
        for before, after, gate, candidate, new_g, new_c, past, old_g, old_c, reset, keep in frames:
            torch.addmm(bias, before, transposed, out=past)
            torch.add(new_g, old_g, out=gate).sigmoid_()
            torch.addcmul(new_c, reset, old_c, out=candidate).tanh_()
            torch.lerp(candidate, before, keep, out=after)
        context.save_for_backward(hidden[:-1], gates, candidates, old[..., 2 * size :], weight)
        return hidden[1:]

    @staticmethod
    def backward(context: Any, *outer: Tensor) -> tuple[Tensor, ...]:
        before, gates, candidates, old_c, weight = context.saved_tensors
        reset, keep = gates.chunk(2, -1)
        # How the next state moves with each of the three sums; the loop scales these in place.
        by_candidate = (1 - keep) * (1 - candidates * candidates)
        by_old = by_candidate * reset
        by_keep = (before - candidates) * keep * (1 - keep)
        old = torch.stack([by_old * old_c * (1 - reset), by_keep, by_old], dim=2)
        totals, carried = outer[0].clone(), torch.zeros_like(before[0])
        frames = zip(totals, totals[:, :, None], old, old.flatten(2), keep, strict=True)
        for total, spread, slopes, flat, kept in reversed(list(frames)):
            total += carried
            slopes *= spread
            carried = (total * kept).addmm_(flat, weight)
        new = torch.cat([old[:, :, :2].flatten(2), totals * by_candidate], dim=2)
        rows = old.flatten(2).flatten(0, 1)
        return new, carried, rows.T @ before.flatten(0, 1), rows.sum(0)


class QuickGru(nn.Module):
    """Stands in for a one-layer, batch-first `nn.GRU`, and shares its weights."""

    def __init__(self, plain: nn.GRU) -> None:
        super().__init__()
        self.plain, self.hidden_size = plain, plain.hidden_size

    def forward(self, values: Tensor, hidden: Tensor) -> tuple[Tensor, Tensor]:
        gru: Any = self.plain
        new = linear(values.transpose(0, 1).contiguous(), gru.weight_ih_l0, gru.bias_ih_l0)
        states = _Recurrence.apply(new, hidden[0], gru.weight_hh_l0, gru.bias_hh_l0)
        return states.transpose(0, 1).contiguous(), states[-1:]


def quicken(network: nn.Module) -> None:
    """Give each of its GRUs the faster gradient, for training on a CPU."""
    for owner in list(network.modules()):
        if isinstance(plain := getattr(owner, "recurrence", None), nn.GRU):
            owner.add_module("recurrence", QuickGru(plain))
