"""Simulated four-channel scenes whose roles are known, as cues and labels for the classifier."""

from collections.abc import Sequence

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor
from tqdm import trange

from windfuse_torch.dsp.spectral import HOP, SAMPLE_RATE
from windfuse_torch.recordings.roles.cues import SEGMENT, WINDOW, measure
from windfuse_torch.simulation.microphones import sound_on_both, voice_beside, wind_on_both
from windfuse_torch.simulation.noise import simulate_knocks
from windfuse_torch.simulation.scenes import SceneMaker
from windfuse_torch.simulation.sensor import sense, simulate_contact_noise
from windfuse_torch.simulation.shaping import (
    apply_gain,
    from_db,
    highpass,
    log_uniform,
    lowpass,
    remove_rumble,
    ripple,
    rms,
    white,
)
from windfuse_torch.simulation.talking import pick, vary_voice, whisper

_SAMPLES = SEGMENT - HOP  # A length that transforms quickly.
_NEARER = from_db(2.5)  # A microphone is nearer to a talker if it hears them this much louder.
# Levels of a talker in a channel, where the wearer's own microphone has 1.
_AUDIBLE = 0.01
_CLEAR = 0.15
_OUT_OF_STEP_SECONDS = 0.25
_OTHER_TALKER_LABEL = 0.3  # A soft `apart`, where the main talker differs but is heard in both.


class RoleScenes:
    """Mixes two microphones on a wearer, one on another talker, and the wearer's sensor.

    To simulate takes longer than to mix, so it prepares `count` voices and fewer noises, each as
    three microphones and a sensor hear it.
    """

    def __init__(
        self, rng: Generator, maker: SceneMaker, responses: Sequence[Tensor], count: int
    ) -> None:
        self.rng = rng
        self.maker = maker
        self.responses = responses
        self.voices = [self._voice() for _ in trange(count, desc="Voices", disable=None)]
        self.winds = [self._wind() for _ in range(count // 3)]
        self.backgrounds = [self._background() for _ in range(count // 8)]
        self.hisses = [simulate_contact_noise(_SAMPLES, rng) for _ in range(count // 4)]
        cutoffs = (log_uniform(rng, 100, 900) for _ in range(count // 8))
        self.footsteps = [simulate_knocks(rng, _SAMPLES, cutoff) for cutoff in cutoffs]
        self.whites = [white(rng, 4, _SAMPLES)]

    def examples(self, count: int) -> tuple[Tensor, Tensor]:
        """Return what `example` does, for that many scenes."""
        scenes = [self.example() for _ in trange(count, desc="Scenes", disable=None)]
        cues, labels = zip(*scenes, strict=True)
        return torch.cat(cues), torch.cat(labels)

    def example(self) -> tuple[Tensor, Tensor]:
        """Return one scene's 12 ordered pairs of channels, as (12, cues) and (12, 4) labels.

        The labels are in the order of `Odds`, with NaN where no answer is right.
        """
        rng = self.rng
        windows = int(rng.integers(12, 20) if rng.random() < 0.55 else log_uniform(rng, 1, 12))
        length = (windows * WINDOW + 1) * HOP
        late = log_uniform(rng, 0.005, 2.5) * (rng.random() < 0.15)  # The sensor, in seconds.
        voices = self._talk(length)
        noises = self._noise(length)
        voices[:, 3] = voices[:, 3].roll(int(late * SAMPLE_RATE * rng.choice([-1, 1])), -1)
        for channel in np.flatnonzero(rng.random(4) < 0.05):  # Dead, covered or switched off.
            faint = [white(rng, length), self._cut(self.hisses, length), noises[channel]]
            gain = from_db(-rng.uniform(0, 70)) * (rng.random() < 0.8)
            voices[:, channel] = 0
            noises[channel] = gain * faint[rng.integers(3)]
        channels = voices.sum(0) + noises
        if rng.random() < (0.6 if rms(noises[0]) > 4 else 0.08):
            ceiling = float(rms(channels[0])) * rng.uniform(0.9, 3)
            channels[:2] = channels[:2].clamp(-ceiling, ceiling)
        if rng.random() < 0.08:
            channels = apply_gain(channels, lowpass(rng.choice([3800, 3800, 5300]), 30))
        gains = 10 ** (0.6 * white(rng, 4) * torch.tensor([*(rng.random(3) < 0.12), True]))
        labels = _labels(rms(voices)[..., 0], gains, late > _OUT_OF_STEP_SECONDS)
        pairs = ~torch.eye(4, dtype=torch.bool)
        return measure(gains[:, None] * channels)[pairs], labels[pairs]

    def _cut(self, sounds: Sequence[Tensor], length: int) -> Tensor:
        """Return a random stretch of one of the prepared sounds."""
        start = self.rng.integers(_SAMPLES - length)
        return sounds[int(self.rng.integers(len(sounds)))][..., start : start + length]

    def _talk(self, length: int) -> Tensor:
        """Return the wearer and the other talker in each channel, (talker, channel, time)."""
        rng = self.rng
        leaks = [from_db(-rng.uniform(0, 30)) * (rng.random() < 0.65) for _ in range(2)]
        second = from_db(rng.normal(0, 0.5) if rng.random() < 0.7 else -rng.uniform(0, 18))
        near = torch.tensor([1, second, leaks[0], 1]) * (rng.random() > 0.04)
        far = leaks[1] * torch.tensor([1, from_db(rng.normal(0, 1.5)), 0, 0.2 * rng.random()])
        far[2] = 1
        far *= from_db(rng.uniform(-10, 6)) * (rng.random() < 0.6)
        wearer = self._cut(self.voices, length)[[*rng.permutation(2), 2, 4]]
        other = self._cut(self.voices, length)[[2, 1, 0, 3]]
        turns = _turn(rng, length, 0.65), _turn(rng, length, 0.35)
        return torch.stack([near[:, None] * wearer * turns[0], far[:, None] * other * turns[1]])

    def _noise(self, length: int) -> Tensor:
        """Return (channel, time) of hiss, wind, background noise and footsteps."""
        rng = self.rng
        shielding = rng.uniform(3, 28)
        floors = 10 ** (0.5 * white(rng, 4, 1) - 2.8) * (rng.random() < 0.85)
        noises = floors * self._cut(self.whites, length)
        noises[3] += from_db(-log_uniform(rng, 6, 60)) * self._cut(self.hisses, length)
        if rng.random() < 0.7:
            snr = rng.uniform(-20, 10)
            winds = self._cut(self.winds, length)
            if rng.random() < 0.5:
                winds = torch.cat([winds[:2], self._cut(self.winds, length)[2:]])
            shelter = [rng.uniform(-3, 3 if rng.random() < 0.8 else 25) for _ in range(3)]
            shelter.append(max(shielding, -snr - 5))
            noises += winds * torch.tensor([[from_db(-snr - each)] for each in shelter])
        if rng.random() < 0.4:
            gains = torch.tensor([[1], [1], [1], [from_db(-max(10, shielding))]])
            background = self._cut(self.backgrounds, length)
            noises += from_db(-rng.uniform(-10, 25)) * gains * background
        if rng.random() < 0.2:
            noises[3] += from_db(rng.uniform(-10, 10)) * self._cut(self.footsteps, length)
        return noises

    def _voice(self) -> Tensor:
        """Return a voice as `_airborne` does, and then as its own talker's sensor hears it."""
        rng = self.rng
        maker = self.maker
        if maker.pairs and rng.random() < maker.pair_share:
            voice, sensor = vary_voice(rng, pick(rng, maker.pairs), _SAMPLES)
        else:
            voice = maker.other_talker(rng, _SAMPLES)
            voice = whisper(rng, voice) if rng.random() < 0.05 else voice
            if rng.random() < 0.3:  # Microphones close to the mouth or the chest are dull.
                voice = apply_gain(voice, lowpass(log_uniform(rng, 500, 4000), 1))
            muffling = lowpass(log_uniform(rng, 400, 2000), rng.uniform(2, 6))
            sensor = apply_gain(voice, muffling) if rng.random() < 0.12 else sense(rng, voice)[0]
        # Devices equalise their sensors, so that dullness alone must not be the sign of one.
        lift = highpass(log_uniform(rng, 300, 3000), rng.uniform(0.5, 2)) + 0.01
        sensor = apply_gain(
            sensor, ripple(rng, rng.uniform(0, 5)) * lift ** float(rng.random() < 0.35)
        )
        channels = _airborne(rng, voice)
        if rng.random() < 0.5:  # Both in one device.
            channels[0] = voice if rng.random() < 0.6 else channels[0]
            channels[1] = voice_beside(rng, channels[0], self.responses)
        channels = torch.cat([channels, sensor[None]])
        return channels / rms(channels)

    def _wind(self) -> Tensor:
        """Return (channel, time) of wind, each with unit RMS."""
        near = remove_rumble(
            wind_on_both(self.rng, self.maker.wind_at_microphone(self.rng, _SAMPLES))
        )
        return torch.cat([near, near.roll(_SAMPLES // 2, -1)]) / rms(near).tile(2, 1)

    def _background(self) -> Tensor:
        """Return (channel, time) of other noise, each with about unit RMS."""
        channels = _airborne(self.rng, self.maker.outdoor_noise(self.rng, _SAMPLES))
        if self.rng.random() < 0.6:
            channels[:2] = sound_on_both(self.rng, channels[0])
        return channels


def _turn(rng: Generator, length: int, throughout: float) -> Tensor:
    """Return a gain that lets a talker speak all the time, or for a part of it."""
    if rng.random() < throughout:
        return torch.ones(length)
    distance = (torch.arange(length) - length * rng.random()).abs()
    return ((rng.uniform(0.08, 0.5) * _SAMPLES - distance) / 300).clamp(0, 1)


def _airborne(rng: Generator, sound: Tensor) -> Tensor:
    """Return a sound as three microphones and a sensor hear it, each with unit RMS."""
    muffling = lowpass(log_uniform(rng, 300, 3000), rng.uniform(0.7, 2.5))
    channels = torch.stack(
        [*(_propagated(rng, sound) for _ in range(3)), apply_gain(sound, muffling)]
    )
    return channels / rms(channels)


def _propagated(rng: Generator, sound: Tensor) -> Tensor:
    """Delay and colour a sound, and give it an echo."""
    response = torch.zeros(SAMPLE_RATE // 2)
    response[0] = 1
    if rng.random() < 0.6:
        decay = torch.arange(len(response)) / SAMPLE_RATE / log_uniform(rng, 0.002, 0.15)
        tail = white(rng, len(response)) * (-decay.clamp(max=30)).exp()
        response += from_db(-rng.uniform(-6, 25)) * tail / tail.norm()
    colour = ripple(rng, rng.exponential(1))
    if rng.random() < 0.1:
        colour = colour * lowpass(log_uniform(rng, 1500, 8000), 1)
    response = apply_gain(response, colour).roll(32)
    channels: Tensor = torch.fft.irfft(torch.fft.rfft(sound) * torch.fft.rfft(response, _SAMPLES))
    return channels.roll(int(log_uniform(rng, 0.5, 30 if rng.random() < 0.8 else 400)) - 32)


def _labels(levels: Tensor, gains: Tensor, late: bool) -> Tensor:
    """Map each talker's level in each channel, (2, 4), to (4, 4, 4) labels about j beside i."""
    sensor = torch.arange(4) == 3
    audible = levels > _AUDIBLE
    # What is barely there, as crosstalk or the end of a word, has no right answer.
    clear = (levels > _CLEAR) & torch.stack([torch.ones_like(sensor), ~sensor])
    speech = torch.where(clear.any(0), 1.0, torch.where(audible.any(0), torch.nan, 0.0))
    known = torch.where((clear | audible & ~sensor).any(0), 1.0, torch.nan)
    ahead = (gains * levels)[:, None] > _NEARER * (gains * levels)[..., None]
    sure, possible = ((ahead & each[:, None]).any(0) & ~sensor for each in (clear, audible))
    nearer = torch.where(sure == possible, sure.float(), torch.nan)
    main = levels.argmax(0)
    absent = ~audible[main].T | (late & sensor)
    apart = torch.where(absent, 1.0, _OTHER_TALKER_LABEL * (main != main[:, None])) * known
    nearer[3] = apart[3] = torch.nan
    return torch.stack([speech.expand(4, 4), (sensor * known).expand(4, 4), nearer, apart], -1)
