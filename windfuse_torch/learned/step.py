"""One frame of `LearnedFilter` as a graph, for the exports."""

import torch
from torch import Tensor

from windfuse_torch.dsp.spectral import BINS
from windfuse_torch.learned.filter import FilterState, LearnedFilter
from windfuse_torch.native.graph import Graph
from windfuse_torch.native.tracing import trace


def trace_network(network: LearnedFilter) -> Graph:
    """Its `spectra`, (channel, re/im, 257), give (re/im, 257) speech, `lookahead` frames late."""

    def step(spectra: Tensor, wearer: Tensor, state: FilterState) -> tuple[Tensor, FilterState]:
        speech, following = network(spectra[None, None], state, wearer)
        return speech[0, 0], following

    inputs = {"spectra": torch.zeros(2, 2, BINS), "wearer": torch.zeros(1)}
    return trace(step, inputs, network.initial_state(1))
