"""Random two-channel training scenes, including the ways that recordings go wrong."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from numpy.random import Generator
from torch import Tensor

from windfuse_torch.functional.spectral import SAMPLE_RATE
from windfuse_torch.simulation.contact import sense, simulate_contact_noise
from windfuse_torch.simulation.noise import (
    simulate_calls,
    simulate_clicks,
    simulate_engine,
    simulate_knocks,
    simulate_siren,
    vary_noise,
)
from windfuse_torch.simulation.shaping import (
    GRID,
    apply_gain,
    coloured_noise,
    from_db,
    highpass,
    level_exceeded,
    log_uniform,
    lowpass,
    remove_rumble,
    ripple,
    rms,
    white,
)
from windfuse_torch.simulation.talking import (
    insert_pause,
    intone,
    murmur,
    pick,
    quieten_pauses,
    reverberate,
    vary_voice,
    whisper,
)
from windfuse_torch.simulation.wind import bottom_out, simulate_open_wind, simulate_wind, vary_wind

# How often a scene has nothing, wind alone, other noise alone, and both.
_WEATHER = {(False, False): 0.1, (True, False): 0.53, (False, True): 0.19, (True, True): 0.18}
_WINDS = 0.58, 0.09, 0.33


class Scene(NamedTuple):
    noisy: Tensor  # (2, samples)
    clean: Tensor  # (samples,): what is to be kept of the acoustic channel
    wearer_only: bool
    earlier: Tensor | None  # (2, samples): a time before the scene, when the wearer spoke


@dataclass(frozen=True)
class SceneMaker:
    """Draws scenes from 16 kHz clips: (time,) speech, wind and noise, and (2, time) calm pairs.

    The wearer has unit RMS in both channels. With `wind_only`, nothing else is to be removed.
    With `wind_for_noise`, the scenes that are drawn to have other noise get wind.
    """

    speech: Sequence[Tensor]
    wind: Sequence[Tensor]
    pairs: Sequence[Tensor]
    pair_share: float
    noise: Sequence[Tensor] = ()
    wind_only: bool = False
    wind_for_noise: bool = False
    rooms: Sequence[Tensor] = ()  # Impulse responses.

    def draw(self, rng: Generator, samples: int) -> Scene:
        windy, loud = list(_WEATHER)[rng.choice(len(_WEATHER), p=list(_WEATHER.values()))]
        windy = windy or (loud and self.wind_for_noise)
        wearer_only = rng.random() < 0.27 and not self.wind_only
        company = rng.random() < (0.7 if wearer_only else 0.1)
        speech, contact, hiss = self._wearer(rng, samples, calm=not (windy or loud))
        # On a quiet sensor, another voice is as coherent as the wearer's, and only weaker.
        exposed = wearer_only and company and rng.random() < 0.45
        unwanted = torch.stack(
            [torch.zeros(samples), from_db(-rng.uniform(5, 35) * exposed) * hiss]
        )
        if windy:
            unwanted += self._gusts(rng, samples, mild=company or loud) / (1 + exposed)
        if loud and not self.wind_only:
            snr = rng.uniform(-9, 6) if rng.random() < 0.75 else rng.uniform(5, 22)
            unwanted += from_db(-snr - 3 * (company + windy)) * _airborne(
                rng, self.din(rng, samples)
            )
        if rng.random() < 0.17:
            unwanted += _shaken(rng, samples, audible=not self.wind_only)
        talk, earlier = torch.stack([speech, contact]), None
        absent = exposed and rng.random() < 0.4
        if wearer_only and (absent or rng.random() < 0.88):
            # The wearer may have been much louder, and goes on softly.
            louder = rng.uniform(6, 15) if not absent and rng.random() < 0.3 else rng.uniform(-4, 6)
            earlier = from_db(louder) * talk + from_db(rng.uniform(-10, 6)) * unwanted
        if absent:
            talk = 0 * talk
        elif rng.random() < (0.15 if wearer_only else 0.03):
            talk = talk * from_db(rng.uniform(-14, -5)) ** _stretch_of_time(rng, samples)
        elif rng.random() < (0.35 if company else 0.05):
            talk = talk * (_stretch_of_time(rng, samples, 200) if rng.random() < 0.65 else 0.0)
        noisy, clean = talk + unwanted, talk[0]
        if company:
            snr = rng.uniform(-4, 8 if exposed else 14)
            other = from_db(-snr) * _airborne(rng, self.bystander(rng, samples))
            noisy, clean = noisy + other, clean if wearer_only else clean + other[0]
        acoustic = overload(rng, noisy[0]) if windy else noisy[0]
        noisy = torch.stack([acoustic, _mishap(rng, noisy[1], may_die=not wearer_only)])
        if not (self.wind_only or (wearer_only and company)) and rng.random() < 0.07:
            gusts = self._gusts(rng, samples, mild=company or loud)[0] if windy else 0 * clean
            noisy[1] = _microphone(rng, acoustic, clean, gusts)
            earlier = None
        return Scene(noisy, clean, wearer_only, earlier)

    def _wearer(self, rng: Generator, samples: int, calm: bool) -> tuple[Tensor, Tensor, Tensor]:
        """Return the voice in the air, the voice in the sensor, and the sensor's own noise."""
        if self.pairs and (not self.speech or rng.random() < self.pair_share):
            speech, contact = vary_voice(rng, pick(rng, self.pairs), samples)
            contact = apply_gain(contact, ripple(rng, 3)) * float(rng.choice([-1, 1]))
            hiss = from_db(-rng.uniform(8, 50)) * simulate_contact_noise(samples, rng)
            return speech, contact / rms(contact), hiss
        speech = vary_voice(rng, pick(rng, self.speech), samples)
        if rng.random() < 0.35:
            speech = intone(rng, speech)
        if rng.random() < (0.4 if calm else 0.85):
            speech = quieten_pauses(rng, speech)
        if rng.random() < 0.5:
            speech = insert_pause(rng, speech)
        whispered = rng.random() < (0.06 if calm else 0.012)
        speech = whisper(rng, speech) if whispered else speech
        speech = speech / rms(speech)
        contact, hiss = sense(rng, speech)
        speech = self._in_room(rng, speech, 0.25 if calm else 0.1, -28, -4 if calm else -14)
        if rng.random() < (0.35 if calm else 0.03):  # A quiet room's own noise stays.
            shape = (lowpass(log_uniform(rng, 80, 1000), 1) + 0.03) * ripple(rng, 3)
            room = coloured_noise(rng, samples, shape * highpass(60, 8))
            speech = speech + from_db(-rng.uniform(25, 48)) * room
        return speech, contact * (0.1 if whispered else 1), hiss

    def bystander(self, rng: Generator, samples: int) -> Tensor:
        clip = pick(rng, self.speech) if self.speech else pick(rng, self.pairs)[0]
        voice = quieten_pauses(rng, vary_voice(rng, clip, samples))
        voice = insert_pause(rng, voice) if rng.random() < 0.3 else voice
        return self._in_room(rng, voice, 0.2, -20, -5)

    def _in_room(
        self, rng: Generator, sound: Tensor, share: float, driest: float, wettest: float
    ) -> Tensor:
        if not self.rooms or rng.random() > share:
            return sound
        return reverberate(sound, pick(rng, self.rooms), rng.uniform(driest, wettest))

    def _gusts(self, rng: Generator, samples: int, mild: bool) -> Tensor:
        """Wind is turbulence at each sensor, so the two mostly get different stretches."""
        low, high = [(-21, -11), (-12, 8), (5, 28)][rng.choice(3, p=[0.15, 0.76, 0.09])]
        snr = rng.uniform(low, high) + 5 * mild
        kind = rng.choice(3, p=_WINDS)
        wind = self.blow(rng, samples, kind)
        if rng.random() < 0.15:  # The head turns, or the recording was cut.
            other = from_db(rng.normal(0, 5)) * self.blow(rng, samples)
            wind = torch.lerp(wind, other, _stretch_of_time(rng, samples, 300))
        leak = self.blow(rng, samples, kind) if rng.random() < 0.5 else wind
        if rng.random() > 0.1:
            leak = leak.roll(int(rng.uniform(0.25, 0.75) * samples))
        if rng.random() < 0.35:
            leak = apply_gain(leak, ripple(rng, 4) * lowpass(log_uniform(rng, 300, 4000), 1))
        shielding = rng.uniform(2, 12) if snr > -11 and rng.random() < 0.2 else rng.uniform(12, 30)
        lull = _stretch_of_time(rng, samples) if rng.random() < 0.06 else 1.0
        return from_db(-snr) * lull * torch.stack([wind, from_db(-shielding) * leak / rms(leak)])

    def blow(self, rng: Generator, samples: int, kind: int | None = None) -> Tensor:
        """Return wind with unit RMS: recorded, synthetic, or around things, for `kind` 0 to 2."""
        kind = rng.choice(3, p=_WINDS) if kind is None else kind
        if kind == 0 and self.wind:
            wind = vary_wind(rng, pick(rng, self.wind), samples)
            if rng.random() < 0.25:
                wind = wind + rng.uniform(0.2, 1) * vary_wind(rng, pick(rng, self.wind), samples)
        else:
            wind = simulate_open_wind(rng, samples) if kind == 2 else simulate_wind(samples, rng)
        if rng.random() < 0.15:
            wind = bottom_out(rng, wind / rms(wind))
            wind = wind / rms(wind)
        if not (self.wind_only or self.wind_for_noise):
            wind = self._surroundings(rng, wind)
        if rng.random() < 0.08:  # A strap or a cable that flaps.
            wind = wind + from_db(rng.uniform(-20, 0)) * simulate_knocks(rng, samples, 6000)
        audible = remove_rumble(wind)
        return (wind if rng.random() < 0.2 else audible) / rms(audible)

    def _surroundings(self, rng: Generator, sound: Tensor) -> Tensor:
        """Add what is faint beside wind or an engine, and stands out once those are gone."""
        samples = len(sound)
        if self.noise and rng.random() < 0.2:
            distant = vary_noise(rng, pick(rng, self.noise), samples)
            sound = sound + from_db(rng.uniform(-30, -8)) * distant
        for simulate in (simulate_calls, simulate_clicks):
            if rng.random() < 0.12:
                sound = sound + from_db(rng.uniform(-35, -8)) * simulate(rng, samples)
        return sound

    def din(self, rng: Generator, samples: int) -> Tensor:
        if self.speech and rng.random() < 0.17:
            din = self._in_room(rng, murmur(rng, self.speech, samples), 0.5, -10, 8)
        elif self.noise and rng.random() < 0.85:
            din = vary_noise(rng, pick(rng, self.noise), samples)
        else:
            din = simulate_engine(rng, samples)
        chance = rng.random()
        if chance < 0.17:
            din = din + from_db(rng.uniform(-8, 20)) * simulate_siren(rng, samples)
        elif chance < 0.32:
            din = din + from_db(rng.uniform(-6, 12)) * simulate_engine(rng, samples)
        elif chance < 0.42:
            din = din + from_db(rng.uniform(-10, 10)) * simulate_knocks(rng, samples, 4000)
        din = remove_rumble(self._surroundings(rng, din / rms(din)))
        return din / rms(din)


def _airborne(rng: Generator, sound: Tensor) -> Tensor:
    """Return (2, time): the sound, and what the sensor gets of it, muffled and weaker."""
    gain = lowpass(log_uniform(rng, 300, 3000), rng.uniform(0.7, 2.5)) * ripple(rng, 2)
    phase = -2 * math.pi * rng.uniform(-0.001, 0.002) * GRID + math.pi * rng.integers(2)
    leak = apply_gain(sound, gain, phase)
    shielding = rng.uniform(12, 30) if rng.random() < 0.8 else rng.uniform(6, 50)
    return torch.stack([sound, from_db(-shielding) * leak * rms(sound) / rms(leak)])


def _microphone(rng: Generator, acoustic: Tensor, speech: Tensor, gusts: Tensor) -> Tensor:
    """Return what is plugged in where a sensor should be: a copy, or a second microphone."""
    colour = ripple(rng, rng.uniform(0, 3), knots=int(rng.integers(4, 60)))
    phase = -2 * math.pi * rng.uniform(-0.002, 0.002) * rng.random() * GRID
    phase = phase + math.pi * rng.integers(2) + ripple(rng, rng.uniform(0, 4), knots=200).log()
    noise, shared = acoustic - speech, float(rng.choice([1, rng.random(), 0]))
    own = gusts * rms(noise) / rms(gusts) if gusts.any() else noise.roll(len(noise) // 3)
    heard = speech + shared * noise + math.sqrt(1 - shared**2) * from_db(rng.normal(0, 4)) * own
    return apply_gain(heard, colour, phase) + from_db(rng.uniform(-70, -30)) * white(rng, len(own))


def _shaken(rng: Generator, samples: int, audible: bool) -> Tensor:
    """Return (2, time) footsteps that come through the body, and at times through the air."""
    thumps = from_db(rng.uniform(-10, 10)) * simulate_knocks(
        rng, samples, log_uniform(rng, 100, 900)
    )
    heard = from_db(rng.uniform(-30, -8)) if audible and rng.random() < 0.2 else 0.0
    return torch.stack([heard * thumps, thumps])


def overload(rng: Generator, acoustic: Tensor) -> Tensor:
    """Now and then clip the microphone, hard or softly; the stronger the wind, the likelier."""
    gale = rms(acoustic).max() > 4
    if rng.random() > (0.6 if gale else 0.18):
        return acoustic
    share = rng.uniform(0.02, 0.3) if gale else rng.uniform(0.002, 0.1)
    ceiling = level_exceeded(acoustic, share) + 1e-6
    if rng.random() < 0.25:
        return 1.5 * ceiling * (acoustic / (1.5 * ceiling)).tanh()
    return acoustic.clamp(-ceiling, ceiling)


def _stretch_of_time(rng: Generator, samples: int, slowest: float = 2000) -> Tensor:
    """Return a gain that fades in or out at a random moment."""
    edge = torch.arange(samples) - rng.uniform(0.15, 0.85) * samples
    edge = edge / log_uniform(rng, 30, slowest)
    return (edge * float(rng.choice([-1, 1]))).clamp(-20, 20).sigmoid()


def _mishap(rng: Generator, contact: Tensor, may_die: bool) -> Tensor:
    """Now and then, let the sensor slip or fall out of step, or lose it."""
    chance, samples = rng.random(), len(contact)
    if chance < 0.025:
        moved = apply_gain(contact, ripple(rng, 8), ripple(rng, 20).log())
        return torch.lerp(contact, moved, _stretch_of_time(rng, samples))
    if chance < 0.13:  # Mostly by a little, as over a radio link.
        seconds = rng.uniform(0.003, 0.022) if chance < 0.1 else log_uniform(rng, 0.02, 0.2)
        return contact.roll(int(rng.choice([-1, 1, 1]) * seconds * SAMPLE_RATE))
    if chance > 0.45 or not may_die:
        return contact
    if chance < 0.345:
        return torch.zeros(samples)
    if chance < 0.395:
        return white(rng, samples)
    if chance < 0.42:
        return simulate_contact_noise(samples, rng)
    hiss = from_db(rng.uniform(-70, -20)) * white(rng, samples)
    return contact * _stretch_of_time(rng, samples) + hiss
