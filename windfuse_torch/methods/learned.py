"""The `learned` method on complex spectra, with its look-ahead hidden."""

from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from windfuse_torch.functional.fusion import Estimate, leftovers
from windfuse_torch.functional.rtf import least_squares_rtf
from windfuse_torch.learned.filter import FilterState, LearnedFilter, as_complex, as_pairs
from windfuse_torch.methods.protocol import Context, Method
from windfuse_torch.native.stepping import Stepper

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
        return LearnedFrames(self.context)

    def live(self) -> "LiveFrames":
        return LiveFrames(self.context)

    def separate(self, spectra: Tensor) -> Estimate:
        speech = self.offline().process(spectra, True)
        return leftovers(spectra, speech, least_squares_rtf(spectra[:, 1], speech))


class LearnedFrames:
    """It first listens to the opening 4 s, to start with a level and an RTF."""

    def __init__(self, context: Context) -> None:
        assert context.network is not None
        self.network, self.wearer = context.network, context.wearer
        self.state: FilterState | None = None
        self.waiting: list[Tensor] = []

    def process(self, spectra: Tensor, last: bool) -> Tensor:
        """Map (batch, 2, F, T) to the (batch, F, T') frames that are ready."""
        starting, lookahead = self.state is None, self.network.lookahead
        if self.state is None:
            self.waiting.append(spectra)
            if not last and sum(part.shape[-1] for part in self.waiting) < PRIMING_FRAMES:
                return spectra[:, 0, :, :0]
            spectra, self.waiting = torch.cat(self.waiting, dim=-1), []
            opening = as_pairs(spectra[..., :PRIMING_FRAMES].permute(0, 3, 1, 2))
            self.state = self.network.primed_state(opening)
        if last:
            spectra = pad(spectra, (0, lookahead))
        done = []
        for block in spectra.permute(0, 3, 1, 2).split(_BLOCK_FRAMES, dim=1):
            speech, self.state = self.network(as_pairs(block), self.state, self.wearer)
            done.append(speech)
        return as_complex(torch.cat(done, dim=1)).mT[..., starting * lookahead :]


class LiveFrames:
    """Enhances each frame as it comes."""

    def __init__(self, context: Context) -> None:
        assert context.network is not None
        self.network, self.wearer = context.network, context.wearer
        self.step: Stepper | None = None

    def process(self, spectra: Tensor, last: bool) -> Tensor:
        """Map (batch, 2, F, T) to the (batch, F, T') frames that are ready."""
        starting, lookahead = self.step is None, self.network.lookahead
        if self.step is None:
            forward = partial(self.network, wearer=self.wearer)
            self.step = Stepper(forward, self.network.initial_state(len(spectra)))
        if last:
            spectra = pad(spectra, (0, lookahead))
        pairs = torch.view_as_real(spectra).permute(0, 3, 1, 4, 2)
        if pairs.shape[1] <= _BLOCK_FRAMES:
            speech = self.step(pairs)
        else:
            speech = torch.cat([self.step(each) for each in pairs.split(_BLOCK_FRAMES, 1)], 1)
        speech = as_complex(speech).mT
        return speech[..., lookahead:] if starting else speech
