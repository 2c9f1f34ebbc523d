"""Random two-channel training scenes, including the ways that recordings go wrong."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from windfuse_torch.functional.spectral import HOP
from windfuse_torch.simulation.contact import simulate_contact, simulate_contact_noise
from windfuse_torch.simulation.shaping import (
    apply_gain,
    coloured_noise,
    from_db,
    highpass,
    log_uniform,
    lowpass,
    remove_rumble,
    replay,
    ripple,
    rms,
    stretch,
    white,
)
from windfuse_torch.simulation.wind import simulate_wind, vary_wind


@dataclass(frozen=True)
class SceneMaker:
    """Draws scenes from 16 kHz clips: (time,) speech and wind, and (2, time) calm pairs."""

    speech: Sequence[Tensor]
    wind: Sequence[Tensor]
    pairs: Sequence[Tensor]
    pair_share: float

    def draw(self, rng: Generator, samples: int) -> tuple[Tensor, Tensor]:
        """Return the noisy (2, samples) channels and the clean (samples,) acoustic speech."""
        speech, contact = self._talk(rng, samples)
        acoustic = speech
        if rng.random() > 0.09:
            snr = rng.uniform(-13, 8) if rng.random() < 0.85 else rng.uniform(5, 28)
            wind = self._blow(rng, samples)
            leak = wind if rng.random() < 0.15 else self._blow(rng, samples)
            if rng.random() < 0.4:
                leak = apply_gain(leak, ripple(rng, 4) * lowpass(log_uniform(rng, 300, 4000), 1))
            lull = _stretch_of_time(rng, samples) if rng.random() < 0.06 else 1.0
            acoustic = speech + from_db(-snr) * lull * wind
            contact = contact + from_db(-snr - rng.uniform(10, 30)) * lull * leak / rms(leak)
            if rng.random() < 0.12:
                ceiling = float(np.quantile(acoustic.abs().numpy(), rng.uniform(0.9, 0.998)))
                acoustic = acoustic.clamp(-ceiling, ceiling)
        return torch.stack([acoustic, _mishap(rng, contact)]), speech

    def _talk(self, rng: Generator, samples: int) -> tuple[Tensor, Tensor]:
        colour = ripple(rng, rng.uniform(0, 4), knots=7) * highpass(60, 8)
        if rng.random() < 0.04:
            colour = colour * lowpass(rng.uniform(3400, 7000), 20)
        speed = log_uniform(rng, 0.85, 1.2)
        if self.pairs and (not self.speech or rng.random() < self.pair_share):
            pair = replay(rng, _pick(rng, self.pairs), samples, speed, colour)
            speech, contact = pair / rms(pair)
            contact = apply_gain(contact, ripple(rng, 3)) * float(rng.choice([-1, 1]))
            hiss = from_db(-rng.uniform(8, 50)) * simulate_contact_noise(samples, rng)
            return speech, contact / rms(contact) + hiss
        speech = replay(rng, _pick(rng, self.speech), samples, speed, colour)
        if rng.random() < 0.6:
            speech = _quieten_pauses(rng, speech)
        if rng.random() < 0.3:
            speech = _insert_pause(rng, speech)
        speech = speech / rms(speech)
        contact = simulate_contact(speech, rng)
        if rng.random() < 0.12:  # A room's own noise is not wind, and stays.
            shape = (
                (lowpass(log_uniform(rng, 80, 1000), 1) + 0.03) * ripple(rng, 3) * highpass(60, 8)
            )
            speech = speech + from_db(-rng.uniform(22, 45)) * coloured_noise(rng, samples, shape)
        return speech, contact

    def _blow(self, rng: Generator, samples: int) -> Tensor:
        if self.wind and rng.random() < 0.7:
            wind = vary_wind(rng, _pick(rng, self.wind), samples)
            if rng.random() < 0.3:
                wind = wind + rng.uniform(0.2, 1) * vary_wind(rng, _pick(rng, self.wind), samples)
        else:
            wind = simulate_wind(samples, rng)
        audible = remove_rumble(wind)
        return (wind if rng.random() < 0.2 else audible) / rms(audible)


def _pick(rng: Generator, clips: Sequence[Tensor]) -> Tensor:
    """Favour long clips, but not so much that one long recording drowns the rest."""
    weights = np.sqrt([clip.shape[-1] for clip in clips])
    return clips[rng.choice(len(clips), p=weights / weights.sum())]


def _stretch_of_time(rng: Generator, samples: int) -> Tensor:
    """Return a gain that fades in or out at a random moment."""
    edge = (torch.arange(samples) - rng.uniform(0.15, 0.85) * samples) / log_uniform(rng, 30, 2000)
    return (edge * float(rng.choice([-1, 1]))).clamp(-20, 20).sigmoid()


def _envelope(speech: Tensor) -> Tensor:
    return rms(speech.unfold(0, 2 * HOP, HOP))[:, 0]


def _quieten_pauses(rng: Generator, speech: Tensor) -> Tensor:
    """Lower the room noise between words: a headset's microphone is closer than an audiobook's."""
    envelope = _envelope(speech)
    threshold = torch.minimum(3 * envelope.quantile(0.05), 0.05 * envelope.max())
    held = torch.nn.functional.max_pool1d(envelope[None], 5, 1, 2)[0]
    gain = (held / threshold).clamp(max=1) ** rng.uniform(1, 3)
    return speech * stretch(gain, len(speech))


def _insert_pause(rng: Generator, speech: Tensor) -> Tensor:
    """Open a pause at a quiet moment: read speech has few."""
    envelope = _envelope(speech)
    cut = 0 if rng.random() < 0.5 else HOP * (1 + int(envelope[: len(envelope) * 2 // 3].argmin()))
    pause = white(rng, int(rng.uniform(0.1, 0.4) * len(speech))) * 0.3 * envelope.min()
    return torch.cat([speech[:cut], pause, speech[cut:]])[: len(speech)]


def _mishap(rng: Generator, contact: Tensor) -> Tensor:
    """Now and then, lose the sensor, or let it slip."""
    chance, samples = rng.random(), len(contact)
    if chance < 0.05:
        return torch.zeros(samples)
    if chance < 0.11:
        return white(rng, samples)
    if chance < 0.15:
        return simulate_contact_noise(samples, rng)
    if chance < 0.18:
        hiss = from_db(rng.uniform(-70, -20)) * white(rng, samples)
        return contact * _stretch_of_time(rng, samples) + hiss
    if chance < 0.21:
        moved = apply_gain(contact, ripple(rng, 8), ripple(rng, 20).log())
        return torch.lerp(contact, moved, _stretch_of_time(rng, samples))
    return contact
