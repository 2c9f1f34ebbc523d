"""A causal step that turns two microphones on one talker into a quieter one, with no delay.

For more microphones, its output is the first input of the next step, which has its own state.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from windfuse_torch.functional.combining import (
    combine,
    difference_power,
    matched,
    moments_of,
    quietest_share,
    transfer,
)
from windfuse_torch.functional.running import frame_decay, running_mean
from windfuse_torch.functional.spectral import BINS, triangular_bands
from windfuse_torch.learned.network import BandConv
from windfuse_torch.learned.tracker import LEVEL_DECAY, TINY

BANDS = 48
_WIDTH, _REGIONS = 12, 6
_RECENT, _NOISE, _VOICE, _CONTEXT = map(frame_decay, (0.025, 0.25, 2.5, 0.4))


class CombinerState(NamedTuple):
    """Running means, (batch, 1, ...)."""

    levels: Tensor  # (2, 1 + BANDS): a weight, and each microphone's log powers
    recent: Tensor  # (4, BANDS): the moments of the last few frames
    noise: Tensor  # (4, BANDS): the moments where there seems to be no voice
    voice: Tensor  # (4, BANDS): those where the voice stands clear
    context: Tensor  # (_REGIONS * _WIDTH,): the first layer's output


def _blur(reach: float) -> Tensor:
    bands = torch.arange(BANDS)
    weights = (reach + 1 - (bands[:, None] - bands).abs()).clamp(min=0)
    return weights / weights.sum(0)


def _log(ratio: Tensor) -> Tensor:
    return 0.3 * ratio.clamp(1e-5, 1e5).log()


def _shares(moments: Tensor) -> Tensor:
    """Return the coherence with its phase, and the log ratio of the levels, (..., 3, BANDS)."""
    first, second, cross = moments.split([1, 1, 2], dim=-2)
    return torch.cat([cross * (first.rsqrt() * second.rsqrt()), _log(first / second)], dim=-2)


class Combiner(nn.Module):
    """Three small layers decide where the voice stands clear, which q to believe, and g."""

    spread: Tensor
    pooling: Tensor
    near: Tensor
    wide: Tensor
    floor: Tensor
    unit: Tensor

    def __init__(self) -> None:
        super().__init__()
        # Every other bin up to 1.5 kHz, then ever wider bands.
        upper = BANDS * ((BINS - 5) / BANDS) ** torch.linspace(0, 1, BANDS // 2)
        spread = triangular_bands(torch.cat([torch.arange(0, BANDS, 2), upper]))
        constants = {
            "spread": spread,
            "pooling": (spread / spread.sum(1, keepdim=True)).T.contiguous(),
            "near": _blur(1),
            "wide": _blur(7),
            "floor": torch.tensor([[1.0], [1], [0], [0]]),  # Moments of unrelated noise.
            "unit": torch.tensor([[1.0], [0]]),
        }
        for name, value in constants.items():
            self.register_buffer(name, value, persistent=False)
        self.listen, self.position = BandConv(7, _WIDTH), nn.Parameter(torch.zeros(BANDS, _WIDTH))
        self.gather = nn.Linear(2 * _REGIONS * _WIDTH, 24)
        self.scatter = nn.Linear(24, _REGIONS * _WIDTH)
        self.weigh = nn.Linear(_WIDTH, 2)
        self.judge, self.believe = nn.Linear(8, 8), nn.Linear(8, 3)
        self.compare, self.share = nn.Linear(_WIDTH + 8 + 11, 16), BandConv(16, 3)
        with torch.no_grad():
            self.share.weight.mul_(0.1)
            self.share.bias.fill_(-2)

    def initial_state(self, batch: int) -> CombinerState:
        shapes = (2, 1 + BANDS), *[(4, BANDS)] * 3, (_REGIONS * _WIDTH,)
        return CombinerState(*(self.floor.new_zeros(batch, 1, *each) for each in shapes))

    def forward(self, spectra: Tensor, state: CombinerState) -> tuple[Tensor, CombinerState]:
        """Map (batch, T, microphone, 2, 257) to (batch, T, 2, 257) and the next state.

        The voice comes out as microphone 0 hears it.
        """
        q, g, state = self.choose(moments_of(spectra) @ self.pooling, state)
        return combine(spectra, q, g, self.spread), state

    def choose(self, moments: Tensor, state: CombinerState) -> tuple[Tensor, Tensor, CombinerState]:
        """Map (batch, T, 4, BANDS) to q and g, each (batch, T, 2, BANDS), and the next state."""
        loudness = moments[:, :, :2].mean(-1, keepdim=True)
        total = loudness.sum(2, keepdim=True)
        # Where either is digitally silent, there is nothing to learn and nothing to combine.
        alive = (loudness > 1e-9 * total + TINY).to(moments.dtype)
        alive = alive[:, :, :1] * alive[:, :, 1:]
        moments = moments + self.floor * (1e-9 * total + TINY)
        recent = running_mean(moments, state.recent, _RECENT)
        local = recent @ self.near
        hidden, levels, context = self._listen(moments, local, alive + 1e-9, state)

        weights = (3 * self.weigh(hidden)).mT.clamp(-12, 6).exp() * alive
        levelled = moments * (local[:, :, :1].rsqrt() * local[:, :, 1:2].rsqrt())
        voice = running_mean(levelled * weights[:, :, :1] + 1e-9 * self.floor, state.voice, _VOICE)
        noise = running_mean(levelled * weights[:, :, 1:] + 1e-9 * self.floor, state.noise, _NOISE)
        q, doubt = self._transfer(voice)

        now, around, lately = (matched(each, q) for each in (moments, local, noise @ self.near))
        quick, steady = quietest_share(around, 0.02), quietest_share(lately, 0.01)
        powers = [now[:, :, :2], difference_power(now), difference_power(around)]
        features = [_log(torch.cat(powers, 2) / around[:, :, :1]), _shares(around), quick, steady]
        compared = self.compare(torch.cat([hidden, doubt, torch.cat(features, 2).mT], -1)).relu()
        plain, quickly, steadily = (self.share(compared).mT.sigmoid() * alive).split(1, dim=2)
        g = plain * self.unit + quickly * quick + steadily * steady
        tracked = levels, recent, noise, voice, context
        return q, g, CombinerState._make(part[:, -1:] for part in tracked)

    def _listen(
        self, moments: Tensor, local: Tensor, alive: Tensor, state: CombinerState
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Return (batch, T, BANDS, _WIDTH) values that tell voice from wind, and two states."""
        logs = moments[:, :, :2].log()
        observed = torch.cat([alive.expand(-1, -1, 2, -1), alive * logs], dim=-1)
        levels = running_mean(observed, state.levels, LEVEL_DECAY)
        usual = levels[..., 1:] / levels[..., :1]
        contrasts = [logs - usual, logs - usual.mean(-1, keepdim=True)]
        features = torch.cat([0.3 * torch.cat(contrasts, 2).clamp(-12, 12), _shares(local)], dim=2)
        hidden = (self.listen(features.mT) + self.position).relu().unflatten(2, (_REGIONS, -1))
        regions = hidden.mean(3).flatten(2)
        context = running_mean(regions, state.context, _CONTEXT)
        whole = self.scatter(self.gather(torch.cat([regions, context], dim=-1)).relu())
        return (hidden + whole.unflatten(2, (_REGIONS, 1, -1))).flatten(2, 3), levels, context

    def _transfer(self, voice: Tensor) -> tuple[Tensor, Tensor]:
        """Return q, between a fine estimate, a coarse one and 1, and what bears on that choice."""
        pooled = voice @ self.near
        (fine, sure), (coarse, broadly_sure) = transfer(pooled), transfer(voice @ self.wide)
        sizes = _log(torch.cat([pooled[:, :, :1], (fine * fine).sum(2, keepdim=True)], dim=2))
        apart = torch.stack([fine - coarse, fine - self.unit, coarse - self.unit], dim=2)
        everywhere = broadly_sure.mean(-1, keepdim=True).expand(-1, -1, -1, BANDS)
        doubts = _log(1.001 - torch.cat([sure, broadly_sure, everywhere], dim=2).clamp(max=1))
        features = torch.cat([sizes, doubts, _log((apart * apart).sum(3) + 1e-3)], dim=2)
        doubt = self.judge(features.mT).relu()
        odds = self.believe(doubt).mT.clamp(-15, 15).exp()
        mixed = odds[:, :, :1] * fine + odds[:, :, 1:2] * coarse + odds[:, :, 2:] * self.unit
        return mixed / odds.sum(2, keepdim=True), doubt
