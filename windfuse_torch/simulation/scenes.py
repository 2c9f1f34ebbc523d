"""Random two-channel training scenes: a wearer, wind, other noise, other talkers and faults."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import torch
from numpy.random import Generator
from torch import Tensor
from torch.nn.functional import pad

from windfuse_torch.simulation.appliances import (
    simulate_beeps,
    simulate_hiss,
    simulate_horn,
    simulate_hum,
    simulate_impacts,
    simulate_motor,
    simulate_rotors,
    simulate_whine,
)
from windfuse_torch.simulation.faults import disturb_sensor, microphone_as_sensor, overload
from windfuse_torch.simulation.noise import (
    simulate_calls,
    simulate_clicks,
    simulate_engine,
    simulate_knocks,
    simulate_siren,
    simulate_surf,
    simulate_thunder,
    vary_noise,
)
from windfuse_torch.simulation.onsets import (
    falling_silent,
    gust_envelope,
    low_cut,
    outburst,
    raised_voice,
    simulate_puffs,
    stressed_plosives,
)
from windfuse_torch.simulation.sensor import sense, simulate_contact_noise
from windfuse_torch.simulation.shaping import (
    GRID,
    apply_gain,
    coloured_noise,
    from_db,
    highpass,
    log_uniform,
    lowpass,
    random_fade,
    remove_rumble,
    ripple,
    rms,
)
from windfuse_torch.simulation.talking import (
    USUAL_SPEEDS,
    babble,
    insert_pause,
    intone,
    pick,
    quieten_pauses,
    reverberate,
    suppress_noise_floor,
    vary_voice,
    whisper,
)
from windfuse_torch.simulation.vocalising import simulate_cry, simulate_laughter, simulate_scream
from windfuse_torch.simulation.wind import bottom_out, simulate_open_wind, simulate_wind, vary_wind

Option = TypeVar("Option")

# How often a scene has (wind, other noise).
_CONDITIONS = {(False, False): 0.085, (True, False): 0.43, (False, True): 0.325, (True, True): 0.16}
_WIND_ONLY_CONDITIONS = {(False, False): 0.1, (True, False): 0.9}
_NOISY_CONDITIONS = {(True, False): 0.5, (False, True): 0.3, (True, True): 0.2}
_SUDDEN_EVENTS = {"gust": 0.53, "puffs": 0.21, "shout": 0.13, "plosives": 0.13}
# Ranges of the SNR in dB, and how often each is drawn.
_WIND_SNRS = {(-21, -11): 0.15, (-12, 8): 0.72, (5, 28): 0.13}
_NOISE_SNRS = {(-9, 6): 0.27, (2, 18): 0.46, (14, 30): 0.27}
_NOISE_SNRS_IN_WIND = {(-6, 9): 0.7, (8, 25): 0.3}
_RECORDED, _RUMBLING, _OPEN = range(3)
_WIND_KINDS = 0.58, 0.09, 0.33
# Wind around things is the kind that is hard to tell from a background.
_WIND_KINDS_WITH_BACKGROUND = 0.42, 0.06, 0.52
_VOCALISATIONS = {simulate_cry: 0.35, simulate_laughter: 0.35, simulate_scream: 0.3}
_SIMULATED_NOISES = {
    simulate_hiss: 0.27,
    simulate_impacts: 0.29,
    simulate_hum: 0.14,
    simulate_motor: 0.1,
    simulate_horn: 0.09,
    simulate_engine: 0.04,
    simulate_whine: 0.03,
    simulate_rotors: 0.02,
    simulate_beeps: 0.02,
}
# Their pitch is a voice's, and they are mistaken for one only when they are about as loud.
_LOUD_MACHINES = {simulate_rotors: 0.42, simulate_motor: 0.46, simulate_horn: 0.12}


class Scene(NamedTuple):
    """A noisy recording at 16 kHz, and what is to be kept of it."""

    noisy: Tensor  # (2, samples): acoustic, contact
    clean: Tensor  # (samples,): what is to be kept of the acoustic channel
    wearer_only: bool
    earlier: Tensor | None  # (2, samples): a time before the scene, when the wearer spoke
    calm: int | None = None  # The samples before something sudden, if that is to be a surprise.


@dataclass(frozen=True)
class SceneMaker:
    """Draws scenes from clips at 16 kHz. The wearer has unit RMS in both channels.

    Args:
        speech: clean (time,) clips
        wind: (time,) clips, or (2, time) with the sensor's channel
        pairs: calm (2, time) recordings of speech with a real sensor
        pair_share: how often the wearer comes from `pairs`
        noise: other noise, with the shapes of `wind`
        wind_only: the scenes hold no other noise
        wind_for_noise: the scenes that would have other noise get wind
        rooms: (time,) impulse responses
        keep: what the target holds: all "voices", the "wearer" alone, or with "background" all
            but the wind. None draws one of the first two for each scene.
        sudden_share: how often a calm is broken by a gust, puffs, a shout, plosives or a noise
        sensor_share: how often there is a sensor, which then works throughout. None is the mix
            for a network that must also cope with none, a dying one, or a microphone in its place
        snr: the range in dB of every scene's SNR at the microphone, before any clipping. None
            draws from a wide one, and gives calm, sudden and speechless scenes too
    """

    speech: Sequence[Tensor]
    wind: Sequence[Tensor]
    pairs: Sequence[Tensor]
    pair_share: float
    noise: Sequence[Tensor] = ()
    wind_only: bool = False
    wind_for_noise: bool = False
    rooms: Sequence[Tensor] = ()
    keep: str | None = None
    sudden_share: float = 0.0
    sensor_share: float | None = None
    snr: tuple[float, float] | None = None

    @property
    def keeps(self) -> tuple[str, ...]:
        """The values of `keep` that these scenes teach."""
        if self.keep:
            return (self.keep,)
        return ("voices",) if self.wind_only else ("voices", "wearer")

    @property
    def _removes_noise(self) -> bool:
        """Whether these scenes hold noise other than wind that is to go."""
        return not (self.wind_only or self.wind_for_noise or self.keep == "background")

    def draw(self, rng: Generator, samples: int) -> Scene:
        """Return one scene of that length."""
        if self.sudden_share and not self.snr and rng.random() < self.sudden_share:
            if self._removes_noise and rng.random() < 0.22:
                return self._draw_sudden_noise(rng, samples)
            return self._draw_sudden(rng, samples)
        if self.keep == "background":
            return self._draw_with_background(rng, samples)
        conditions = _WIND_ONLY_CONDITIONS if self.wind_for_noise else _CONDITIONS
        windy, has_noise = _choose(rng, _NOISY_CONDITIONS if self.snr else conditions)
        has_noise = has_noise and not self.wind_only
        wearer_only = rng.random() < (0.26 if windy else 0.14) and not self.wind_only
        wearer_only = self.keep == "wearer" if self.keep else wearer_only
        has_sensor = wearer_only or self._has_sensor(rng, 0.72 if windy or self.wind_only else 0.27)
        other_talker = rng.random() < (0.7 if wearer_only else 0.08)
        # On a quiet sensor, another voice is as coherent as the wearer's, and only weaker.
        quiet_sensor = wearer_only and other_talker and rng.random() < 0.45

        talk, sensor_noise = self._wearer(rng, samples, windy, has_noise, has_sensor)
        unwanted = _on_sensor(from_db(-rng.uniform(5, 35) * quiet_sensor) * sensor_noise)
        if windy:
            unwanted += self._gusts(rng, samples, other_talker or has_noise) / (1 + quiet_sensor)
        if has_noise and not windy and rng.random() < 0.12:
            machine = self._in_room(rng, _choose(rng, _LOUD_MACHINES)(rng, samples), 0.25, -15, 0)
            machine = remove_rumble(machine)
            snr = rng.uniform(*self.snr or (-6, 9))
            unwanted += from_db(-snr) * airborne(rng, machine / rms(machine))
        elif has_noise:
            snr = self._snr(rng, _NOISE_SNRS_IN_WIND if windy else _NOISE_SNRS)
            unwanted += from_db(-snr - 3 * other_talker) * self._noise_on_both(rng, samples, windy)
        if has_sensor and rng.random() < 0.2:
            unwanted += _footsteps(rng, samples, audible=not self.wind_only)

        absent = quiet_sensor and rng.random() < 0.4 and not self.snr
        earlier = None
        if wearer_only and (absent or rng.random() < 0.88):
            # The wearer may have been much louder, and goes on softly.
            louder = rng.uniform(6, 15) if not absent and rng.random() < 0.3 else rng.uniform(-4, 6)
            earlier = from_db(louder) * talk + from_db(rng.uniform(-10, 6)) * unwanted
        noise_alone = has_noise and not windy
        presence = (
            1 if self.snr else _presence(rng, samples, wearer_only, other_talker, noise_alone)
        )
        talk = talk * (0.0 if absent else presence)
        if noise_alone and not (other_talker or talk.any()):
            # The network sees no level, and the loss would overlook a faint leftover.
            unwanted = unwanted * from_db(rng.uniform(-16, -4)) / rms(unwanted[0])

        if other_talker:
            snr = rng.uniform(-4, 8 if quiet_sensor else 14)
            other = from_db(-snr) * airborne(rng, self.other_talker(rng, samples))
            talk, unwanted = (talk, unwanted + other) if wearer_only else (talk + other, unwanted)
        noisy = talk + self._within_snr(talk, unwanted)
        clean = talk[0]
        faulty = self.sensor_share is None
        replaceable = faulty and not (self.wind_only or (wearer_only and other_talker))
        acoustic = overload(rng, noisy[0]) if windy else noisy[0]
        if not has_sensor:
            contact = torch.zeros(samples)
        elif replaceable and rng.random() < 0.07:
            wind = self._gusts(rng, samples, other_talker or has_noise)[0] if windy else 0 * clean
            contact = microphone_as_sensor(rng, acoustic, clean, wind)
            earlier = None
        else:
            contact = disturb_sensor(rng, noisy[1], may_die=faulty and not wearer_only)
        noisy = torch.stack([acoustic, contact])
        if noise_alone and faulty and rng.random() < 0.07:  # The microphone is unmuted.
            muted = torch.arange(samples) < rng.uniform(0.1, 0.5) * samples
            gain = torch.where(muted, float(rng.choice([0, from_db(rng.uniform(-70, -25))])), 1.0)
            noisy = gain * noisy
            clean = gain * clean
        return Scene(noisy, clean, wearer_only, earlier)

    def _draw_with_background(self, rng: Generator, samples: int) -> Scene:
        """Return a scene from which the wind alone is to go. What stays has about unit RMS."""
        has_speech, has_noise = _choose(
            rng,
            {(False, True): 0.44, (True, True): 0.26, (True, False): 0.11, (False, False): 0.19},
        )
        has_speech = has_speech or bool(self.sensor_share or (self.snr and not has_noise))
        windy = rng.random() < 0.72 or not (has_speech or has_noise) or bool(self.snr)
        has_sensor = has_speech and self._has_sensor(rng, 0.35)
        kept = torch.zeros(2, samples)
        sensor_noise = torch.zeros(samples)
        if has_speech:
            kept, sensor_noise = self._wearer(rng, samples, windy, has_noise, has_sensor)
        if has_noise:
            level = from_db(rng.uniform(-22, 5)) if has_speech else 1.0
            kept = kept + level * self._background(rng, samples)
        if has_noise and rng.random() < 0.1:
            kept = kept + from_db(rng.uniform(-15, 0)) * airborne(
                rng, self.other_talker(rng, samples)
            )
        if kept.any():
            kept = kept / rms(kept[0])
        noisy = kept + _on_sensor(sensor_noise)
        if windy:
            # Where nothing stays, any leftover is exposed, so that wind need not be loud.
            gusts = self._gusts(rng, samples, mild=True)
            noisy = noisy + self._within_snr(kept, gusts if kept.any() else gusts / rms(gusts[0]))
        acoustic = overload(rng, noisy[0]) if windy and rng.random() < 0.5 else noisy[0]
        may_die = self.sensor_share is None
        contact = disturb_sensor(rng, noisy[1], may_die) if has_sensor else 0 * acoustic
        return Scene(torch.stack([acoustic, contact]), kept[0], False, None)

    def _draw_sudden(self, rng: Generator, samples: int) -> Scene:
        """Return a calm scene that a gust or puffs break into, or a loud voice that is to stay."""
        event = _choose(rng, _SUDDEN_EVENTS)
        background = self.keep == "background"
        # A quiet scene teaches that its floor stays. With too many, hiss before a word would too.
        has_noise = rng.random() < (0.6 if background else 0.5 if event == "gust" else 0.8)
        has_noise = has_noise and not (self.wind_only or self.wind_for_noise)
        has_sensor = self.keep == "wearer" or self._has_sensor(rng, 0.3)
        either = self.keep is None and has_sensor and not self.wind_only
        wearer_only = self.keep == "wearer" or (either and rng.random() < 0.25)
        # As in noise, the voice loses its own floor, so that no steady hiss is in the target.
        kept, sensor_noise = self._wearer(rng, samples, False, True, has_sensor)
        unwanted = _on_sensor(sensor_noise)
        calm = int(rng.uniform(0.2, 0.7) * samples)
        if event == "shout":
            kept = _shout(rng, kept, calm, has_sensor)
        elif event == "gust" and rng.random() < 0.3:
            kept = kept * falling_silent(rng, samples, calm)
        elif event == "plosives" or (event == "puffs" and rng.random() < 0.3):
            kept = kept * stressed_plosives(rng, kept[0])
        if event in ("gust", "puffs"):
            wind = low_cut(rng, self.wind_at_microphone(rng, samples))
            both = torch.stack([wind, wind.roll(samples // 2)])
            if event == "gust":
                both = both * from_db(rng.uniform(-4, 20)) * gust_envelope(rng, samples, calm)
            else:
                both = simulate_puffs(rng, kept[0], wind).expand(2, -1)
            unwanted = unwanted + both * torch.tensor([[1.0], [from_db(-rng.uniform(12, 35))]])
        if has_noise and background:
            noise = self._background(rng, samples)
            speechless = event == "gust" and not has_sensor and rng.random() < 0.4
            kept = noise if speechless else kept + from_db(rng.uniform(-22, 0)) * noise
        elif has_noise:
            noise = self._noise_on_both(rng, samples, outdoors=rng.random() < 0.5)
            unwanted = unwanted + from_db(-rng.uniform(10, 32)) * noise
        acoustic, contact = kept + unwanted
        if event == "gust" and rng.random() < 0.3:
            acoustic = overload(rng, acoustic)
        noisy = torch.stack([acoustic, contact * has_sensor])
        surprise = event in ("gust", "shout") and rng.random() < 0.8
        return Scene(noisy, kept[0], wearer_only, None, calm if surprise else None)

    def _draw_sudden_noise(self, rng: Generator, samples: int) -> Scene:
        """Return a scene with what starts as a sudden voice does, but is to go.

        That is clicks, or a noise before the first word, into which the microphone may be unmuted.
        """
        wearer_only = self.keep == "wearer"
        has_sensor = wearer_only or self._has_sensor(rng, 0.15)
        kept, sensor_noise = self._wearer(rng, samples, False, True, has_sensor)
        muted = 0
        if rng.random() < 0.55:
            noise = from_db(-rng.uniform(3, 20)) * airborne(rng, simulate_impacts(rng, samples))
        else:
            first_word = int(rng.uniform(0.5, 0.75) * samples)
            kept = pad(kept, (first_word, -first_word))
            noise = airborne(rng, simulate_hiss(rng, samples))
            noise = noise if rng.random() < 0.6 else self._noise_on_both(rng, samples, False)
            noise = from_db(-rng.uniform(6, 27)) * noise
            muted = int(rng.uniform(0.05, 0.3) * samples) if rng.random() < 0.6 else 0
        noisy = (kept + noise + _on_sensor(sensor_noise)) * torch.tensor([[1.0], [has_sensor]])
        noisy[:, :muted] *= 0.0 if rng.random() < 0.7 else from_db(rng.uniform(-70, -25))
        return Scene(noisy, kept[0], wearer_only, None, muted or None)

    def _has_sensor(self, rng: Generator, usual_share: float) -> bool:
        return rng.random() < (usual_share if self.sensor_share is None else self.sensor_share)

    def _snr(self, rng: Generator, usual_ranges: dict[tuple[int, int], float]) -> float:
        return rng.uniform(*self.snr or _choose(rng, usual_ranges))

    def _within_snr(self, kept: Tensor, unwanted: Tensor) -> Tensor:
        """Scale (2, samples) of `unwanted` sound, if its parts together leave the range `snr`."""
        if not self.snr:
            return unwanted
        ratio = rms(kept[0]) / rms(unwanted[0])
        return unwanted * ratio / ratio.clamp(*map(from_db, self.snr))

    def _background(self, rng: Generator, samples: int) -> Tensor:
        """Return (2, samples) of a sound that is to stay, with unit RMS at the microphone."""
        if rng.random() < 0.22:  # No other backgrounds are so like wind.
            simulate = simulate_surf if rng.random() < 0.55 else simulate_thunder
            return airborne(rng, simulate(rng, samples))
        return self._noise_on_both(rng, samples, outdoors=rng.random() < 0.7)

    def _wearer(
        self, rng: Generator, samples: int, windy: bool, has_noise: bool, has_sensor: bool
    ) -> tuple[Tensor, Tensor]:
        """Return the voice in the air and in the sensor, (2, samples), and the sensor's noise."""
        pair_share = self.pair_share if has_sensor else self.pair_share / 4
        if self.pairs and (not self.speech or rng.random() < pair_share):
            speech, contact = vary_voice(rng, pick(rng, self.pairs), samples)
            contact = apply_gain(contact, ripple(rng, 3)) * float(rng.choice([-1, 1]))
            sensor_noise = from_db(-rng.uniform(8, 50)) * simulate_contact_noise(samples, rng)
            return torch.stack([speech, contact / rms(contact)]), sensor_noise
        calm = not (windy or has_noise)
        speech = self._voice(rng, samples, windy, calm)
        whispered = rng.random() < (0.06 if calm else 0.012)
        speech = whisper(rng, speech) if whispered else speech
        speech = speech / rms(speech)
        contact, sensor_noise = sense(rng, speech) if has_sensor else (0 * speech, 0 * speech)
        if not windy and rng.random() < 0.035:  # Under a coat, or a sensor taken for a microphone.
            muffled = apply_gain(speech, lowpass(log_uniform(rng, 700, 2500), rng.uniform(2, 12)))
            speech = contact if has_sensor else muffled / rms(muffled)
        if windy:
            speech = self._in_room(rng, speech, 0.1, -28, -14)
        elif not has_sensor and rng.random() < 0.1:  # A distant talker.
            speech = self._in_room(rng, speech, 1, -6, 6)
            speech = speech / rms(speech)
        else:
            speech = self._in_room(rng, speech, 0.25, -28, -6)
        # The floor of a good recording stays, so that a click leaves no hole in it.
        if not windy and rng.random() < 0.3:
            shape = (lowpass(log_uniform(rng, 60, 400), 1) + 0.02) * ripple(rng, 3)
            floor = coloured_noise(rng, samples, shape * highpass(60, 8))
            speech = speech + from_db(-rng.uniform(36 if calm else 42, 55)) * floor
        return torch.stack([speech, contact * (0.1 if whispered else 1)]), sensor_noise

    def _voice(self, rng: Generator, samples: int, windy: bool, calm: bool) -> Tensor:
        """Return (samples,) of dry speech, or at times a cry, a scream or a laugh."""
        if rng.random() < (0.22 if calm else 0.006 if windy else 0.035):
            return remove_rumble(_choose(rng, _VOCALISATIONS)(rng, samples))
        # Faster speech stands in for the high voices of small children and of excitement.
        high = rng.random() < (0.1 if calm else 0.0 if windy else 0.03)
        speech = vary_voice(
            rng, pick(rng, self.speech), samples, (1.2, 2.2) if high else USUAL_SPEEDS
        )
        if rng.random() < 0.2:
            speech = intone(rng, speech)
        if rng.random() < (0.25 if calm else 0.4 if windy else 0.85):
            speech = suppress_noise_floor(speech)
        if rng.random() < (0.2 if calm else 0.8 if windy else 0.6):
            speech = quieten_pauses(rng, speech)
        return insert_pause(rng, speech) if rng.random() < 0.5 else speech

    def other_talker(self, rng: Generator, samples: int) -> Tensor:
        """Return (samples,) of another person's voice, with about unit RMS."""
        clip = pick(rng, self.speech) if self.speech else pick(rng, self.pairs)[0]
        voice = quieten_pauses(rng, vary_voice(rng, clip, samples))
        voice = insert_pause(rng, voice) if rng.random() < 0.3 else voice
        return self._in_room(rng, voice, 0.2, -20, -5)

    def _in_room(
        self, rng: Generator, sound: Tensor, share: float, driest: float, wettest: float
    ) -> Tensor:
        """In that `share` of calls, add reflections at between `driest` and `wettest` dB."""
        if not self.rooms or rng.random() > share:
            return sound
        return reverberate(sound, pick(rng, self.rooms), rng.uniform(driest, wettest))

    def _gusts(self, rng: Generator, samples: int, mild: bool) -> Tensor:
        """Return (2, samples) of wind, at a level against speech of unit RMS.

        Wind is turbulence at each sensor, so the two mostly get different stretches.
        """
        snr = self._snr(rng, _WIND_SNRS) + 5 * (mild and not self.snr)
        kind = self._wind_kind(rng)
        recording = pick(rng, self.wind) if self.wind and kind == _RECORDED else None
        if recording is not None and recording.ndim == 2:
            wind, leak = remove_rumble(vary_wind(rng, recording, samples))
        else:
            wind = self.wind_at_microphone(rng, samples, kind)
            if rng.random() < 0.15:  # The head turns, or the recording was cut.
                other = from_db(rng.normal(0, 5)) * self.wind_at_microphone(rng, samples)
                wind = torch.lerp(wind, other, random_fade(rng, samples, 300))
            leak = self.wind_at_microphone(rng, samples, kind) if rng.random() < 0.5 else wind
            if rng.random() > 0.1:
                leak = leak.roll(int(rng.uniform(0.25, 0.75) * samples))
            if rng.random() < 0.35:
                leak = apply_gain(leak, ripple(rng, 4) * lowpass(log_uniform(rng, 300, 4000), 1))
        shielding = rng.uniform(2, 12) if snr > -11 and rng.random() < 0.2 else rng.uniform(12, 30)
        lull = random_fade(rng, samples) if rng.random() < 0.06 else 1.0
        return from_db(-snr) * lull * torch.stack([wind, from_db(-shielding) * leak / rms(leak)])

    def _wind_kind(self, rng: Generator) -> int:
        shares = _WIND_KINDS_WITH_BACKGROUND if self.keep == "background" else _WIND_KINDS
        return int(rng.choice(3, p=shares))

    def wind_at_microphone(self, rng: Generator, samples: int, kind: int | None = None) -> Tensor:
        """Return (samples,) of wind with unit RMS: recorded, rumbling, or around things."""
        kind = self._wind_kind(rng) if kind is None else kind
        if kind == _RECORDED and self.wind:
            wind = vary_wind(rng, _acoustic(pick(rng, self.wind)), samples)
            if rng.random() < 0.25:
                second = vary_wind(rng, _acoustic(pick(rng, self.wind)), samples)
                wind = wind + rng.uniform(0.2, 1) * second
        elif kind == _OPEN:
            wind = simulate_open_wind(rng, samples)
        else:
            wind = simulate_wind(samples, rng)
        if rng.random() < 0.15:
            wind = bottom_out(rng, wind / rms(wind))
            wind = wind / rms(wind)
        if self._removes_noise:
            wind = self._surroundings(rng, wind)
        if rng.random() < 0.08 and self.keep != "background":  # A strap or a cable flaps.
            wind = wind + from_db(rng.uniform(-20, 0)) * simulate_knocks(rng, samples, 6000)
        audible = remove_rumble(wind)
        return (wind if rng.random() < 0.2 else audible) / rms(audible)

    def _surroundings(self, rng: Generator, sound: Tensor) -> Tensor:
        """Add what is faint beside wind or an engine, and stands out once those are gone."""
        samples = len(sound)
        if self.noise and rng.random() < 0.2:
            sound = sound + from_db(rng.uniform(-30, -8)) * self._recorded_noise(rng, samples)
        for simulate in (simulate_calls, simulate_clicks):
            if rng.random() < 0.12:
                sound = sound + from_db(rng.uniform(-35, -8)) * simulate(rng, samples)
        return sound

    def _recorded_noise(self, rng: Generator, samples: int) -> Tensor:
        return vary_noise(rng, _acoustic(pick(rng, self.noise)), samples)

    def _noise_on_both(self, rng: Generator, samples: int, outdoors: bool) -> Tensor:
        """Return (2, samples) of noise other than wind, with unit RMS at the microphone."""
        recording = pick(rng, self.noise) if self.noise else None
        if recording is not None and recording.ndim == 2 and rng.random() < 0.6:
            noise = remove_rumble(vary_noise(rng, recording, samples))
            shielding = torch.tensor([[1.0], [from_db(-rng.uniform(6, 30))]])
            return shielding * noise / rms(noise)
        if outdoors or rng.random() < 0.15:
            return airborne(rng, self.outdoor_noise(rng, samples))
        return airborne(rng, self._everyday_noise(rng, samples))

    def outdoor_noise(self, rng: Generator, samples: int) -> Tensor:
        """Return (samples,) with unit RMS of outdoor noise: traffic, machines, crowds, sirens."""
        if self.speech and rng.random() < 0.17:
            noise = self._babble(rng, samples)
        elif self.noise and rng.random() < 0.82:
            noise = self._recorded_noise(rng, samples)
        else:
            noise = (simulate_engine if rng.random() < 0.7 else simulate_motor)(rng, samples)
        chance = rng.random()
        if chance < 0.17:
            noise = noise + from_db(rng.uniform(-8, 20)) * simulate_siren(rng, samples)
        elif chance < 0.32:
            noise = noise + from_db(rng.uniform(-6, 12)) * simulate_engine(rng, samples)
        elif chance < 0.42:
            noise = noise + from_db(rng.uniform(-10, 10)) * simulate_knocks(rng, samples, 4000)
        noise = remove_rumble(self._surroundings(rng, noise / rms(noise)))
        return noise / rms(noise)

    def _everyday_noise(self, rng: Generator, samples: int) -> Tensor:
        """Return (samples,) with unit RMS: one to three sources, as in a room or a café."""
        noise = torch.zeros(samples)
        for number in range(rng.choice([1, 2, 3], p=[0.5, 0.33, 0.17])):
            chance = rng.random()
            if self.speech and chance < 0.15 and not number:
                source = self._babble(rng, samples)
            elif self.noise and chance < 0.52:
                source = self._recorded_noise(rng, samples)
            else:
                source = _choose(rng, _SIMULATED_NOISES)(rng, samples)
            source = remove_rumble(self._in_room(rng, source, 0.25, -15, 5))
            noise += from_db(rng.uniform(-18, 3) if number else 0) * source / rms(source)
        if rng.random() < 0.08:  # It starts or stops.
            noise = noise * (random_fade(rng, samples) + 0.02)
        return noise / rms(noise)

    def _babble(self, rng: Generator, samples: int) -> Tensor:
        return self._in_room(rng, babble(rng, self.speech, samples), 0.65, -10, 10)


def _shout(rng: Generator, wearer: Tensor, start: int, has_sensor: bool) -> Tensor:
    """Return the (2, samples) wearer, who at `start` speaks up, or cries, laughs or screams."""
    samples = wearer.shape[-1]
    if rng.random() < 0.25:
        raised = wearer * raised_voice(rng, samples, start)
    else:
        cry = remove_rumble(_choose(rng, _VOCALISATIONS)(rng, samples))
        cry = cry / rms(cry)
        contact = sense(rng, cry)[0] if has_sensor else 0 * cry
        raised = outburst(rng, wearer, torch.stack([cry, contact]), start)
    return raised / rms(raised[0]).clamp(min=0.2)


def _choose(rng: Generator, shares: dict[Option, float]) -> Option:
    return list(shares)[rng.choice(len(shares), p=list(shares.values()))]


def _acoustic(clip: Tensor) -> Tensor:
    return clip[0] if clip.ndim == 2 else clip


def _on_sensor(sound: Tensor) -> Tensor:
    """Map (time,) to (2, time), with nothing at the microphone."""
    return pad(sound[None], (0, 0, 1, 0))


def _presence(
    rng: Generator, samples: int, wearer_only: bool, other_talker: bool, noise_alone: bool
) -> Tensor | float:
    """Return a gain for the wearer, who may go on softly, start, stop, or say nothing."""
    if rng.random() < (0.15 if wearer_only else 0.04):
        return from_db(rng.uniform(-14, -5)) ** random_fade(rng, samples)
    if rng.random() < (0.35 if other_talker else 0.16 if noise_alone else 0.05):
        return random_fade(rng, samples, 200) if rng.random() < 0.55 else 0.0
    return 1.0


def airborne(rng: Generator, sound: Tensor) -> Tensor:
    """Return (2, time): the sound, and what the sensor gets of it, muffled and weaker."""
    gain = lowpass(log_uniform(rng, 300, 3000), rng.uniform(0.7, 2.5)) * ripple(rng, 2)
    phase = -2 * math.pi * rng.uniform(-0.001, 0.002) * GRID + math.pi * rng.integers(2)
    leak = apply_gain(sound, gain, phase)
    shielding = rng.uniform(12, 30) if rng.random() < 0.8 else rng.uniform(6, 50)
    return torch.stack([sound, from_db(-shielding) * leak * rms(sound) / rms(leak)])


def _footsteps(rng: Generator, samples: int, audible: bool) -> Tensor:
    """Return (2, time) footsteps that come through the body, and at times through the air."""
    thumps = simulate_knocks(rng, samples, log_uniform(rng, 100, 900))
    heard = from_db(rng.uniform(-30, -8)) if audible and rng.random() < 0.2 else 0.0
    return from_db(rng.uniform(-10, 10)) * torch.stack([heard * thumps, thumps])
