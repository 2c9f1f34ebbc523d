"""Makes a job's test mixtures: the clean speech of each utterance, with all that disturbs it."""

import hashlib
import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from windfuse_torch.data.corpus import Entry
from windfuse_torch.evaluation.mixtures.disturbances import (
    Talkers,
    as_heard,
    clip_acoustic,
    draw_background,
)
from windfuse_torch.evaluation.mixtures.microphones import sound_beside, wind_beside
from windfuse_torch.evaluation.mixtures.mixing import (
    Utterance,
    add_wind,
    draw_stretch,
    join_noise,
    load_utterance,
    noise_origin,
)
from windfuse_torch.evaluation.sweep.settings import SweepSettings
from windfuse_torch.simulation.shaping import rms

# Appended to an utterance's seed, so that adding one sound changes none of the others. The wind
# takes the seed as it is, and the simulated sensor appends 1.
_BACKGROUND_STREAM = 2
_TALKER_STREAM = 3
_MICROPHONE_STREAM = 4


class Mixture(NamedTuple):
    """An utterance at 16 kHz, as a method gets it and as it should come out."""

    utterance: Utterance
    noisy: Tensor  # (channels, time): acoustic, contact, and any further microphones
    reference: Tensor  # (time,): the wearer, and with keep=background all else but the wind


class Mixer:
    """Holds the noise recordings of a job, and mixes them into one utterance at a time."""

    def __init__(self, settings: SweepSettings) -> None:
        self.settings = settings
        self.further = settings.further_microphones
        self.keeps_background = settings.keep_in_effect() == "background"
        noise = settings.corpus("noise") if settings.snr is not None else []
        channels = settings.noise_channels or settings.channels
        self.wind = join_noise(noise, channels[:2])
        acoustic = [channels[0], *channels[2 : 2 + self.further]]
        self.microphones_wind = join_noise(noise, acoustic) if acoustic[1:] else None
        background = settings.corpus("background") if settings.background_snr is not None else []
        self.background = join_noise(background, settings.channels[:2])
        self.talkers = Talkers(settings.corpus("talker"), settings.channels[0] or 0)

    def __call__(self, entry: Entry) -> Mixture:
        """Load and mix one recording. Its noise depends on its name, and not on its place."""
        settings = self.settings
        seed = [settings.seed, _number(entry.name)]
        utterance = load_utterance(entry, settings.channels, settings.seconds or math.inf, seed)
        return self.mix(utterance, seed)

    def origins(self, utterance: Utterance) -> dict[str, str]:
        """Say, as columns of results.csv, which parts of a mixture are recorded or simulated."""
        origins = {
            "contact_origin": utterance.contact_origin if self.settings.use_contact else "none",
            "noise_origin": "none" if self.settings.snr is None else noise_origin(self.wind),
        }
        if self.further:
            with_wind = 0 if self.microphones_wind is None else len(self.microphones_wind) - 1
            speech = "recorded" if len(utterance.others) >= self.further else "simulated"
            wind = "recorded" if with_wind >= self.further else "simulated"
            origins["others_origin"] = f"{speech} speech, {wind} wind"
        if self.settings.background_snr is not None:
            origins["background_origin"] = noise_origin(self.background)
        if self.settings.talker_snr is not None:
            origins["talker_origin"] = self.talkers.origin
        return origins

    def mix(self, utterance: Utterance, seed: list[int]) -> Mixture:
        settings = self.settings
        pair = utterance.pair
        samples = pair.shape[-1]
        windy = pair
        if settings.snr is not None:
            windy = add_wind(pair, self.wind, settings.snr, seed, settings.shielding)
        sounds = []
        if settings.background_snr is not None:
            rng = np.random.default_rng([*seed, _BACKGROUND_STREAM])
            sound = draw_background(rng, self.background, samples)
            sounds.append(as_heard(rng, sound, pair, settings.background_snr, settings.shielding))
        if settings.talker_snr is not None:
            rng = np.random.default_rng([*seed, _TALKER_STREAM])
            sound = self.talkers.draw(rng, samples, utterance.entry)
            sounds.append(as_heard(rng, sound, pair, settings.talker_snr, settings.shielding))
        wind = (windy - pair)[0]
        others = [
            self._further_microphone(number, utterance, wind, sounds, seed)
            for number in range(self.further)
        ]
        noisy = torch.stack([*sum(sounds, windy), *others])
        if settings.clipping:
            noisy = clip_acoustic(noisy, settings.clipping)
        kept = sum(sounds, pair) if self.keeps_background else pair
        return Mixture(utterance, noisy, kept[0])

    def _further_microphone(
        self, number: int, utterance: Utterance, wind: Tensor, sounds: list[Tensor], seed: list[int]
    ) -> Tensor:
        """Return (time,): recorded where it can be, and else derived from the first microphone."""
        rng = np.random.default_rng([*seed, _MICROPHONE_STREAM, number])
        speech = sound_beside(rng, utterance.pair[0])
        if number < len(utterance.others):
            speech = utterance.others[number]
        recorded = self.microphones_wind
        if recorded is not None and number + 1 < len(recorded):
            stretch = recorded[:, draw_stretch(np.random.default_rng(seed), recorded, len(wind))]
            wind = stretch[number + 1] * rms(wind) / rms(stretch[0])
        else:
            wind = wind_beside(rng, wind, self.settings.coherence)
        return sum((sound_beside(rng, each[0]) for each in sounds), speech + wind)


def _number(name: str) -> int:
    """Return 64 bits that depend on the name alone; `hash` differs from process to process."""
    return int.from_bytes(hashlib.sha256(name.encode("utf-8", "surrogateescape")).digest()[:8])
