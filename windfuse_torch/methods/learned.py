"""The `learned` method on complex spectra, with its look-ahead hidden."""

from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from windfuse_torch.dsp.hum import steady_tones
from windfuse_torch.fusion.alternation import Estimate, leftovers
from windfuse_torch.fusion.rtf import least_squares_rtf
from windfuse_torch.learned.filter import (
    PRIMING_FRAMES,
    FilterState,
    LearnedFilter,
    as_complex,
    as_pairs,
)
from windfuse_torch.methods.drivers import BLOCK_FRAMES, LONGEST_BLOCK
from windfuse_torch.methods.protocol import Context, Method
from windfuse_torch.native.stepping import CACHED_FRAMES, Stepper

_FUTURE_FRAMES = 128


class Learned(Method):
    """Filters both channels with gains from a network (`learned.filter`)."""

    summary = "filter gains from a small network; the best"
    parts = ("network",)
    without_contact = "learned"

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
    """It first listens to the opening, and then works in blocks at fixed frame numbers.

    The layers for files see 2 s past the end of a block, so that no seam shows. Steady tones,
    such as hum, are subtracted from each block before the network gets it.
    """

    def __init__(self, context: Context) -> None:
        assert context.network is not None
        self.network = context.network
        self.wearer = context.wearer
        self.removes_tones = context.removes_tones
        self.state: FilterState | None = None
        self.waiting: list[Tensor] = []

    def process(self, spectra: Tensor, last: bool) -> Tensor:
        """Map (batch, 2, F, T) to the (batch, F, T') frames that are ready."""
        starting = self.state is None
        lookahead = self.network.lookahead
        two_way = self.network.network.backward is not None
        size, longest = (BLOCK_FRAMES, LONGEST_BLOCK - 1) if two_way else (CACHED_FRAMES,) * 2
        opening = LONGEST_BLOCK if self.wearer else PRIMING_FRAMES
        needed = max(longest + 1, starting * opening)
        self.waiting.append(spectra.permute(0, 3, 1, 2))
        if not last and sum(part.shape[1] for part in self.waiting) < needed:
            return spectra[:, 0, :, :0]
        frames = torch.cat(self.waiting, dim=1)
        done = []
        if self.state is None:
            self.state = self.network.primed_state(self._input(frames[:, :opening]), self.wearer)
        if last:
            frames = pad(frames, (0, 0, 0, 0, 0, lookahead))
        while frames.shape[1] > (0 if last else longest):
            count = size if frames.shape[1] > longest else frames.shape[1]
            window = self._input(frames[:, : count + two_way * _FUTURE_FRAMES])
            future = window[:, count:] if two_way else None
            speech, self.state = self.network(window[:, :count], self.state, self.wearer, future)
            done.append(speech)
            frames = frames[:, count:]
        self.waiting = [frames]
        return as_complex(torch.cat(done, dim=1)).mT[..., starting * lookahead :]

    def _input(self, frames: Tensor) -> Tensor:
        """Map complex (batch, T, 2, F) to the network's input, (batch, T, 2, 2, F)."""
        if self.removes_tones:
            channels = frames.permute(0, 2, 3, 1)
            tones = steady_tones(channels.flatten(0, 1)).view(channels.shape)
            frames = frames - tones.permute(0, 3, 1, 2)
        return as_pairs(frames)


class LiveFrames:
    """Enhances each frame as it comes."""

    def __init__(self, context: Context) -> None:
        assert context.network is not None
        self.network = context.network
        self.wearer = context.wearer
        self.step: Stepper | None = None

    def process(self, spectra: Tensor, last: bool) -> Tensor:
        """Map (batch, 2, F, T) to the (batch, F, T') frames that are ready."""
        starting = self.step is None
        lookahead = self.network.lookahead
        if self.step is None:
            forward = partial(self.network, wearer=self.wearer)
            self.step = Stepper(forward, self.network.initial_state(len(spectra)))
        if last:
            spectra = pad(spectra, (0, lookahead))
        pairs = torch.view_as_real(spectra).permute(0, 3, 1, 4, 2)
        speech = as_complex(self.step(pairs)).mT
        return speech[..., lookahead:] if starting else speech
