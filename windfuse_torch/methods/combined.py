"""Puts the combiner of microphones before any method."""

import torch
from torch import Tensor

from windfuse_torch.learned.combiner import Combiner
from windfuse_torch.learned.filter import PRIMING_FRAMES, as_complex, as_pairs
from windfuse_torch.learned.guard import VoiceGuard
from windfuse_torch.modes import has_values
from windfuse_torch.native.stepping import Stepper
from windfuse_torch.storage import load_combiner
from windfuse_torch.streaming.pipeline import FrameProcessor


class CombinedFrames:
    """A frame processor that merges further microphones into the acoustic channel for `method`.

    It takes (batch, 2 + others, F, T) spectra: acoustic, contact, and the other microphones. Unless
    it is `live`, it first runs backwards over the opening 4 s, to start with the voice's RTF.
    If it is `guarded`, a microphone helps only while the voice stays whole.
    """

    def __init__(
        self, combiner: Combiner, method: FrameProcessor, live: bool, guarded: bool = False
    ) -> None:
        self.combiner = combiner
        self.method = method
        self.live = live
        self.guarded = guarded
        self.steps: list[Stepper] = []
        self.guards: list[VoiceGuard] = []
        self.waiting: list[Tensor] = []

    def process(self, spectra: Tensor, last: bool) -> Tensor:
        if not (self.live or self.steps):
            self.waiting.append(spectra)
            if not last and sum(part.shape[-1] for part in self.waiting) < PRIMING_FRAMES:
                return spectra[:, 0, :, :0]
            spectra = torch.cat(self.waiting, dim=-1)
            self.waiting = []
        acoustic, contact, *others = spectra.unbind(1)
        for index, other in enumerate(others):
            pairs = as_pairs(torch.stack([acoustic, other], 1).permute(0, 3, 1, 2))
            if index == len(self.steps):
                self.steps.append(self._start(pairs))
                self.guards += [VoiceGuard(pairs, self.live)] if self.guarded else []
            combined = self.steps[index](pairs)
            if self.guarded:
                combined = self.guards[index](pairs[:, :, 0], pairs[:, :, 1], combined)
            acoustic = as_complex(combined).mT
        return self.method.process(torch.stack([acoustic, contact], dim=1), last)

    def _start(self, pairs: Tensor) -> Stepper:
        state = self.combiner.initial_state(len(pairs))
        if not self.live:
            state = self.combiner(pairs[:, :PRIMING_FRAMES].flip(1), state)[1]
        return Stepper(self.combiner, state, self.live)


class ShippedCombiner:
    """Reads the shipped combiner at its first use on each device and in each type."""

    def __init__(self) -> None:
        self.held: dict[tuple[torch.device, torch.dtype], Combiner] = {}

    def __call__(self, like: Tensor) -> Combiner:
        if not has_values(like):
            return load_combiner().to(like)
        place = like.device, like.dtype
        if place not in self.held:
            # A later call may take gradients, and could not use tensors made in inference mode.
            with torch.inference_mode(False):
                self.held[place] = load_combiner().to(like)
        return self.held[place]
