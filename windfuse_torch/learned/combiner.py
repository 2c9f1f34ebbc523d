"""The combiner: a causal two-microphone beamformer with learnt weights, and no delay.

It has the form of a generalised sidelobe canceller. With q the voice's relative transfer function
from microphone 1 to microphone 0,

    X = Y0 - g (Y0 - q Y1),

where the bracket holds no speech, so that X keeps the voice whatever g is. In each of 48 bands, q
comes from the covariance of the frames in which the voice stands clear, and g from the covariance
of the rest. Small layers weigh the frames and mix the candidates for q and g.

For more microphones, its output is the first input of the next step, which has its own state.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from windfuse_torch.dsp.running import frame_decay, running_mean
from windfuse_torch.dsp.spectral import BINS, FRAME, SAMPLE_RATE, triangular_bands
from windfuse_torch.fusion.combining import (
    combine,
    difference_power,
    least_power_weight,
    matched,
    moments_of,
    transfer,
)
from windfuse_torch.learned.network import BandConv
from windfuse_torch.learned.tracker import LEVEL_DECAY, TINY

BANDS = 48
_WIDTH = 12  # Channels of the first layer.
_REGIONS = 6  # Groups of bands that share a summary.
_LOG_SCALE = 0.3
_DELAYS = 25  # Candidates for the delay between the microphones.
_LONGEST_DELAY = 1e-3  # Seconds: 34 cm.
_RECENT = frame_decay(0.025)
_NOISE = frame_decay(0.25)
_VOICE = frame_decay(2.5)
_CONTEXT = frame_decay(0.4)
_FLOOR = 1e-9  # Of a power, against the frame's: 90 dB down.
_LEAST_NOISE_WEIGHT = 0.01  # So that the noise covariance moves on during speech too.
_FAST_LOADING = 0.005  # The diagonal loading of the last few frames' covariance,
_SLOW_LOADING = 0.01  # and that of the noise's.
_CALM_DIFFERENCE = 0.2  # The relative power of Y0 - q Y1 at which g is halved.


class CombinerState(NamedTuple):
    """Running means, (batch, 1, ...)."""

    levels: Tensor  # (2, 1 + BANDS): a weight, and each microphone's log powers
    recent: Tensor  # (4, BANDS): the moments of the last few frames
    noise: Tensor  # (4, BANDS): the moments where there seems to be no voice
    voice: Tensor  # (4, BANDS): those where the voice stands clear
    context: Tensor  # (_REGIONS * _WIDTH,): the first layer's output


def _blur(reach: float) -> Tensor:
    """Return (BANDS, BANDS) weights of a triangular mean over neighbouring bands."""
    bands = torch.arange(BANDS)
    weights = (reach + 1 - (bands[:, None] - bands).abs()).clamp(min=0)
    return weights / weights.sum(0)


def _log(ratio: Tensor) -> Tensor:
    """Return a ratio of powers as a feature of about unit size, within ±50 dB."""
    return _LOG_SCALE * ratio.clamp(1e-5, 1e5).log()


def _spatial_cues(moments: Tensor) -> Tensor:
    """Return the coherence with its phase, and the log ratio of the levels, (..., 3, BANDS)."""
    first, second, cross = moments.split([1, 1, 2], dim=-2)
    return torch.cat([cross * (first.rsqrt() * second.rsqrt()), _log(first / second)], dim=-2)


class Combiner(nn.Module):
    """Estimates speech presence, q and g. The layers' names are keys of stored files."""

    spread: Tensor
    pooling: Tensor
    near: Tensor
    wide: Tensor
    floor: Tensor
    unit: Tensor
    turns: Tensor

    def __init__(self) -> None:
        super().__init__()
        # Every other bin up to 1.5 kHz, then ever wider bands.
        upper = BANDS * ((BINS - 5) / BANDS) ** torch.linspace(0, 1, BANDS // 2)
        centres = torch.cat([torch.arange(0, BANDS, 2), upper])
        spread = triangular_bands(centres)
        places = torch.linspace(-1, 1, _DELAYS)
        seconds = _LONGEST_DELAY * (0.4 * places + 0.6 * places**3)
        angles = 2 * math.pi * SAMPLE_RATE / FRAME * centres[:, None] * seconds
        turns = torch.cat([angles.cos(), angles.sin()])
        constants = {
            "spread": spread,
            "pooling": (spread / spread.sum(1, keepdim=True)).T.contiguous(),
            "turns": torch.cat([turns, -turns], dim=1),  # Each delay, with either polarity.
            "near": _blur(2),
            "wide": _blur(7),
            "floor": torch.tensor([[1.0], [1], [0], [0]]),  # Moments of unrelated noise.
            "unit": torch.tensor([[1.0], [0]]),
        }
        for name, value in constants.items():
            self.register_buffer(name, value, persistent=False)
        # Speech presence.
        self.listen = BandConv(7, _WIDTH)
        self.position = nn.Parameter(torch.zeros(BANDS, _WIDTH))
        self.gather = nn.Linear(2 * _REGIONS * _WIDTH, 24)
        self.scatter = nn.Linear(24, _REGIONS * _WIDTH)
        self.weigh = nn.Linear(_WIDTH, 2)
        # The mix of three estimates of q.
        self.sharpness = nn.Parameter(torch.ones(BANDS))
        self.prior = nn.Parameter(torch.cat([1 - places.abs(), -places.abs()]))
        self.judge = nn.Linear(9, 8)
        self.believe = nn.Linear(8, 3)
        # The mix of three candidates for g.
        self.compare = nn.Linear(8 + 9, 12)
        self.share = BandConv(12, 3)
        with torch.no_grad():
            self.share.weight.mul_(0.1)
            self.share.bias.copy_(torch.tensor([0.5, -2, -1]))

    def initial_state(self, batch: int) -> CombinerState:
        """Return the state before the first frame: all zeros."""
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
        alive = (loudness > _FLOOR * total + TINY).to(moments.dtype)
        alive = alive[:, :, :1] * alive[:, :, 1:]
        moments = moments + self.floor * (_FLOOR * total + TINY)
        recent = running_mean(moments, state.recent, _RECENT)
        local = recent @ self.near
        hidden, levels, context = self._presence_features(moments, local, alive + 1e-9, state)

        logits = (3 * self.weigh(hidden)).mT.clamp(-12, 6)
        # One clear syllable may overrule seconds of guesses at q. Wind changes, and must not stick.
        speech_weight = logits[:, :, :1].exp() * alive
        noise_weight = (logits[:, :, 1:].sigmoid() + _LEAST_NOISE_WEIGHT) * alive
        levelled = moments * (local[:, :, :1].rsqrt() * local[:, :, 1:2].rsqrt())
        voice = running_mean(levelled * speech_weight + _FLOOR * self.floor, state.voice, _VOICE)
        noise = running_mean(levelled * noise_weight + _FLOOR * self.floor, state.noise, _NOISE)
        q, uncertainty = self._transfer(voice)

        g = self._canceller(local, noise, q, uncertainty, logits, alive)
        tracked = levels, recent, noise, voice, context
        return q, g, CombinerState._make(part[:, -1:] for part in tracked)

    def _canceller(
        self,
        recent: Tensor,
        noise: Tensor,
        q: Tensor,
        uncertainty: Tensor,
        logits: Tensor,
        alive: Tensor,
    ) -> Tensor:
        """Return g, (batch, T, 2, BANDS), as a learnt mix of three candidates.

        They are the g that leaves the least power in the `recent` moments, the one that does so in
        the `noise` moments, and 0.5, which averages the microphones.
        """
        recent = matched(recent, q)
        noise = matched(noise @ self.near, q)
        fast = least_power_weight(recent, _FAST_LOADING)[:, :, :1].clamp(0, 1)
        slow = least_power_weight(noise, _SLOW_LOADING)
        cues = [_spatial_cues(recent), _spatial_cues(noise), fast, _LOG_SCALE * logits]
        hidden = self.compare(torch.cat([uncertainty, torch.cat(cues, 2).mT], -1)).relu()
        weights = self.share(hidden).mT.sigmoid() * alive
        fast_weight, mean_weight, slow_weight = weights.split(1, dim=2)
        g = fast_weight * (fast + mean_weight * (0.5 - fast)) * self.unit
        g = g + slow_weight * (slow - g)
        # Where the two have lately heard just the same, there is no wind to remove.
        difference = (difference_power(noise) / noise[:, :, :1]).square()
        return g * (difference / (difference + _CALM_DIFFERENCE**2))

    def _presence_features(
        self, moments: Tensor, local: Tensor, alive: Tensor, state: CombinerState
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Return (batch, T, BANDS, _WIDTH) values that tell voice from wind, and two states."""
        logs = moments[:, :, :2].log()
        observed = torch.cat([alive.expand(-1, -1, 2, -1), alive * logs], dim=-1)
        levels = running_mean(observed, state.levels, LEVEL_DECAY)
        usual = levels[..., 1:] / levels[..., :1]
        contrasts = [logs - usual, logs - usual.mean(-1, keepdim=True)]
        features = torch.cat(
            [_LOG_SCALE * torch.cat(contrasts, 2).clamp(-12, 12), _spatial_cues(local)], dim=2
        )
        hidden = (self.listen(features.mT) + self.position).relu().unflatten(2, (_REGIONS, -1))
        regions = hidden.mean(3).flatten(2)
        context = running_mean(regions, state.context, _CONTEXT)
        whole = self.scatter(self.gather(torch.cat([regions, context], dim=-1)).relu())
        return (hidden + whole.unflatten(2, (_REGIONS, 1, -1))).flatten(2, 3), levels, context

    def _transfer(self, voice: Tensor) -> tuple[Tensor, Tensor]:
        """Return q, between a fine, a coarse and a plain estimate, and what bears on the choice."""
        pooled = voice @ self.near
        fine, fine_coherence = transfer(pooled)
        coarse, coarse_coherence = transfer(voice @ self.wide)
        plain, fit = self._gain_and_delay(pooled, fine_coherence)
        sizes = [pooled[:, :, :1], *((each * each).sum(2, keepdim=True) for each in (fine, plain))]
        apart = torch.stack([fine - coarse, fine - plain, coarse - plain], dim=2)
        gaps = (apart * apart).sum(3) / (sizes[1] + sizes[2]) + 1e-3
        coherences = [fine_coherence, coarse_coherence, fit.expand(-1, -1, -1, BANDS)]
        incoherence = 1.001 - torch.cat(coherences, dim=2)
        uncertainty = self.judge(_log(torch.cat([*sizes, incoherence, gaps], dim=2)).mT).relu()
        odds = self.believe(uncertainty).mT.clamp(-15, 15).exp()
        mixed = odds[:, :, :1] * fine + odds[:, :, 1:2] * coarse + odds[:, :, 2:] * plain
        return mixed / odds.sum(2, keepdim=True), uncertainty

    def _gain_and_delay(self, voice: Tensor, coherence: Tensor) -> tuple[Tensor, Tensor]:
        """Return the q of one gain and one delay, which holds where wind always covers the voice.

        Also returns the mean coherence of the bands that it rests on.
        """
        cues = _spatial_cues(voice)
        weights = voice[:, :, :1].sqrt() * coherence
        weights = weights / weights.sum(-1, keepdim=True)
        fits = (40 * self.sharpness * weights * cues[:, :, :2]).flatten(2) @ self.turns
        fits = fits + 4 * self.prior
        odds = (fits - fits.amax(-1, keepdim=True)).clamp(min=-30).exp()
        turn = (odds / odds.sum(-1, keepdim=True)) @ self.turns.T
        gain = ((weights * cues[:, :, 2:]).sum(-1, keepdim=True) * (0.5 / _LOG_SCALE)).exp()
        return gain * turn.unflatten(2, (2, -1)), (weights * coherence).sum(-1, keepdim=True)
