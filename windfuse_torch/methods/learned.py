"""The `learned` method on complex spectra, with its look-ahead hidden."""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from windfuse_torch.functional.fusion import Estimate, leftovers
from windfuse_torch.functional.rtf import least_squares_rtf
from windfuse_torch.learned.filter import FilterState, LearnedFilter, as_complex, as_pairs
from windfuse_torch.learned.step.runtime import Step, runtime_step
from windfuse_torch.learned.step.tracing import flat_state, shaped_state
from windfuse_torch.methods.protocol import Context, Method

PRIMING_FRAMES = 256
_BLOCK_FRAMES = 192  # Small enough for the cache.


class Learned(Method):
    summary = "filter gains from a small network; the best"
    parts, without_contact = ("network",), "learned"

    @staticmethod
    def lookahead(network: LearnedFilter | None) -> int:
        assert network is not None
        return network.lookahead

    def offline(self) -> "LearnedFrames":
        return LearnedFrames(self.context, primed=True)

    def live(self) -> "LearnedFrames":
        return LearnedFrames(self.context, primed=False)

    def separate(self, spectra: Tensor) -> Estimate:
        speech = self.offline().process(spectra, True)
        return leftovers(spectra, speech, least_squares_rtf(spectra[:, 1], speech))


def _suits_runtime(spectra: Tensor) -> bool:
    """On so few values the cost is that of each call, which in torch is high."""
    few = spectra.shape[0] == 1 and spectra.shape[-1] <= 8
    return few and spectra.is_cpu and spectra.dtype == torch.complex64


def _frame_by_frame(step: Step, spectra: Tensor, state: np.ndarray) -> tuple[Tensor, np.ndarray]:
    frames = spectra.numpy()[0].transpose(2, 0, 1)
    speech = np.empty_like(frames[:, 0])
    for frame, result in zip(frames, speech, strict=True):
        (result.real, result.imag), state = step(np.stack([frame.real, frame.imag], 1), state)
    return torch.from_numpy(speech.T[None]), state


class LearnedFrames:
    """With `primed`, it first listens to the opening 4 s, to start with a level and an RTF."""

    def __init__(self, context: Context, primed: bool) -> None:
        assert context.network is not None
        self.network, self.wearer, self.primed = context.network, context.wearer, primed
        self.state: FilterState | None = None
        self.flat: np.ndarray | None = None  # While set, it is the state.
        self.waiting: list[Tensor] = []

    def __getstate__(self) -> dict[str, object]:
        """A copy makes its own step, which holds pointers."""
        return {name: value for name, value in vars(self).items() if name != "step"}

    @cached_property
    def step(self) -> Step | None:
        return runtime_step(self.network, self.wearer)

    def process(self, spectra: Tensor, last: bool) -> Tensor:
        """Map (batch, 2, F, T) to the (batch, F, T') frames that are ready."""
        starting, lookahead = self.state is None, self.network.lookahead
        if self.state is None:
            self.waiting.append(spectra)
            enough = PRIMING_FRAMES if self.primed else 1
            if not last and sum(part.shape[-1] for part in self.waiting) < enough:
                return spectra[:, 0, :, :0]
            spectra, self.waiting = torch.cat(self.waiting, dim=-1), []
            if self.primed:
                opening = as_pairs(spectra[..., :PRIMING_FRAMES].permute(0, 3, 1, 2))
                self.state = self.network.primed_state(opening)
            else:
                self.state = self.network.initial_state(len(spectra))
        if not (last or self.primed) and _suits_runtime(spectra) and self.step:
            flat = flat_state(self.state).numpy() if self.flat is None else self.flat
            speech, self.flat = _frame_by_frame(self.step, spectra, flat)
            return speech[..., lookahead:] if starting else speech
        if self.flat is not None:
            self.state, self.flat = shaped_state(torch.tensor(self.flat), self.state), None
        if last:
            spectra = pad(spectra, (0, lookahead))
        done = []
        for block in spectra.permute(0, 3, 1, 2).split(_BLOCK_FRAMES, dim=1):
            speech, self.state = self.network(as_pairs(block), self.state, self.wearer)
            done.append(speech)
        speech = done[0] if len(done) == 1 else torch.cat(done, dim=1)
        return as_complex(speech).mT[..., starting * lookahead :]
