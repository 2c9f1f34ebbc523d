"""Puts the combiner of microphones before any method."""

import torch
from torch import Tensor

from windfuse_torch.learned.combiner import Combiner
from windfuse_torch.learned.filter import as_complex
from windfuse_torch.native.stepping import Stepper
from windfuse_torch.streaming.pipeline import FrameProcessor

_BLOCK_FRAMES = 192  # Small enough for the cache.


class CombinedFrames:
    """Takes (batch, 2 + others, F, T) spectra: acoustic, contact, and the other microphones."""

    def __init__(self, combiner: Combiner, method: FrameProcessor) -> None:
        self.combiner, self.method = combiner, method
        self.steps: list[Stepper] = []

    def process(self, spectra: Tensor, last: bool) -> Tensor:
        acoustic, contact, *others = spectra.unbind(1)
        if not self.steps:
            state = self.combiner.initial_state(len(spectra))
            self.steps = [Stepper(self.combiner, state) for _ in others]
        for step, other in zip(self.steps, others, strict=True):
            pairs = torch.view_as_real(torch.stack([acoustic, other], 1)).permute(0, 3, 1, 4, 2)
            acoustic = as_complex(torch.cat(list(map(step, pairs.split(_BLOCK_FRAMES, 1))), 1)).mT
        return self.method.process(torch.stack([acoustic, contact], dim=1), last)
