"""Voices that start at once after calm speech, and must not be taken for gusts."""

from itertools import cycle, islice

import torch
from torch import Tensor
from torch.nn.functional import pad

from windfuse_torch.benchmark.quality.material import (
    ENGLISH,
    LEVEL,
    SYSTEMS,
    TALKERS,
    Material,
    fitted,
    hiss,
    level_change,
    median_and_worst,
)
from windfuse_torch.dsp.spectral import SAMPLE_RATE
from windfuse_torch.reporting.tables import Table
from windfuse_torch.simulation.shaping import from_db, rms

LOUD_VOICES = {
    "Screams": "vocal/cdda_female_scream*",
    "A laugh": "vocal/cdda_creepy_laugh*",
    "Belted notes": "speech/singing/vocalset_?2_*belt*",
    "Raised speech": TALKERS,
}
_LOUDER = 12  # dB, over the calm speech.
_LEAST_SCENES = 8  # A kind with fewer recordings comes after several speakers.
_CALM_SECONDS = 3
_PAUSE = SAMPLE_RATE // 2
_VOICE = SAMPLE_RATE // 2
_STEP = SAMPLE_RATE // 100
_CLOSURE_STEPS = 5
_RELEASE = 5 * _STEP


def sudden_voices(material: Material) -> Table:
    """The change in level in dB, median / worst, of a voice's first 0.5 s or an onset's 50 ms."""
    speech = material.sounds(ENGLISH)
    table = [["After calm speech", *SYSTEMS]]
    for name, pattern in LOUD_VOICES.items():
        voices = [_loud_start(sound) for sound in material.sounds(pattern)]
        voices = list(islice(cycle(voices), max(len(voices), _LEAST_SCENES)))
        # A folder in the order of its names has one speaker after the other.
        before = speech[:: max(1, len(speech) // len(voices))]
        table.append([name, *_changes(material, before, voices, _VOICE)])
    for name, find in {"Words": sharpest_onset, "Plosives": sharpest_burst}.items():
        starts = [sound[find(sound) :] for sound in speech]
        table.append([name, *_changes(material, speech, starts, _RELEASE)])
    return table


def sharpest_onset(speech: Tensor) -> int:
    """Return the sample of (time,) at which 10 ms rise most over the 50 ms before."""
    levels = rms(speech.unfold(0, _STEP, _STEP))[:, 0]
    closures = levels.unfold(0, _CLOSURE_STEPS, 1).amax(-1)[:-1]
    # Without a floor, a faint click in a silence would win.
    rises = levels[_CLOSURE_STEPS:] / closures.clamp(min=0.1 * LEVEL)
    return (int(rises.argmax()) + _CLOSURE_STEPS) * _STEP


def sharpest_burst(speech: Tensor) -> int:
    """Return the sample of (time,) at which 10 ms of treble most exceed the 50 ms on each side."""
    levels = rms(speech.diff().unfold(0, _STEP, _STEP))[:, 0]
    windows = levels.unfold(0, 2 * _CLOSURE_STEPS + 1, 1)
    # The next step is left out, since a burst may straddle two.
    before, burst, _, after = windows.split([_CLOSURE_STEPS, 1, 1, _CLOSURE_STEPS - 1], dim=1)
    around = torch.cat([before, after], dim=1).amax(1).clamp(min=0.05 * LEVEL)
    return (int((burst[:, 0] / around).argmax()) + _CLOSURE_STEPS) * _STEP


def _loud_start(sound: Tensor) -> Tensor:
    """Cut what is quiet off the front of (time,), and make the start louder than calm speech."""
    start = int((sound.abs() >= 0.2 * sound.abs().max()).nonzero()[0])
    voice = sound[max(0, start - _STEP) :]
    return voice * LEVEL * from_db(_LOUDER) / rms(voice[:_VOICE])


def _changes(
    material: Material, speech: list[Tensor], voices: list[Tensor], samples: int
) -> list[str]:
    """Return each system's cell for the first `samples` of the voices."""
    scenes = []
    for calm, voice in zip(cycle(speech), voices):
        ending = pad(voice, (0, 2 * _VOICE - len(voice)))
        scenes.append(torch.cat([fitted(calm, _CALM_SECONDS), torch.zeros(_PAUSE), ending]))
    batch = torch.stack(scenes)
    batch += hiss(*batch.shape)
    start = _CALM_SECONDS * SAMPLE_RATE + _PAUSE
    part = slice(start, start + samples)
    return [
        median_and_worst(list(map(level_change, batch[:, part], output[:, part])))
        for output in material.outputs(batch)
    ]
