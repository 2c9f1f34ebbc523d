"""Whose voice stays, and what a sensor is worth that is late or falls off."""

import numpy as np
import torch
from torch import Tensor

from windfuse_torch.benchmark.quality.material import (
    DEVICE,
    TALKERS,
    Material,
    enhance,
    fitted,
    hiss,
    level_change,
    mean_cell,
    median_and_worst,
    without_sensor,
)
from windfuse_torch.dsp.spectral import SAMPLE_RATE, istft, power, stft
from windfuse_torch.evaluation.mixtures.disturbances import as_heard
from windfuse_torch.model import WindFuse
from windfuse_torch.reporting.tables import Table
from windfuse_torch.simulation.shaping import from_db, white

UNUSUAL_VOICES = [
    "speech/singing/vocalset_?2_*",
    "speech/varied/thorsten_whisper*",
    "speech/varied/child_so762_age7_*",
]
_COUNT = 8  # Of wearers, and of the talkers in a crowd.
_SECONDS = 4
_FIRST, _SECOND = slice(_SECONDS * SAMPLE_RATE), slice(_SECONDS * SAMPLE_RATE, None)
_SHIELDING = (20, 20)  # dB
_LAGS = (5, 12, 20, -12, 100)  # ms


def voices(material: Material) -> Table:
    """Changes in the level of 4 s of a voice, in dB, as median / worst."""
    default, wearer = material.default_model(), material.default_model("wearer")
    own = _wearers(material)
    talkers = material.sounds(TALKERS)
    other = torch.stack([_airborne(talkers[n % len(talkers)], x, 3) for n, x in enumerate(own)])
    other += hiss(*other.shape)
    other[:, 1] += torch.stack([_noise_floor(pair[1]) for pair in own])
    fallen = torch.stack([own[:, 0], hiss(*own[:, 1].shape)], dim=1)
    unusual = [sound for pattern in UNUSUAL_VOICES for sound in _spread(material.sounds(pattern))]
    unusual_alone = without_sensor(torch.stack([fitted(sound, _SECONDS) for sound in unusual]))

    def cells(model: WindFuse, parts: list[Tensor], part: slice, stays: bool = True) -> list[str]:
        scenes = torch.cat(parts, dim=-1)
        outputs = (enhance(model, scenes, live)[:, part] for live in (False, True))
        changes = (list(map(level_change, scenes[:, 0, part], each)) for each in outputs)
        return [median_and_worst(each, stays) for each in changes]

    return [
        ["When calm", "`--keep`", "Files", "Live"],
        ["Singing, whisper and children", "`voices`", *cells(default, [unusual_alone], _FIRST)],
        ["Another person, after the wearer", "`voices`", *cells(default, [own, other], _SECOND)],
        ["", "`wearer`", *cells(wearer, [own, other], _SECOND, stays=False)],
        ["Another person, first", "`wearer`", *cells(wearer, [other, own], _FIRST, stays=False)],
        [
            "The wearer, 11 dB softer",
            "`wearer`",
            *cells(wearer, [own, from_db(-11) * own], _SECOND),
        ],
        ["The wearer, once the sensor is off", "`voices`", *cells(default, [own, fallen], _SECOND)],
        ["", "`wearer`", *cells(wearer, [own, fallen], _SECOND)],
    ]


def sensor(material: Material) -> Table:
    """PESQ in wind at -5 dB and in a crowd at 0 dB. Nothing is aligned."""
    default, wearer = material.default_model(), material.default_model("wearer")
    own = _wearers(material)
    windy = torch.stack(material.in_wind(list(own)))
    babble = torch.stack([fitted(each, _SECONDS) for each in material.sounds(TALKERS)[:_COUNT]])
    crowded = torch.stack([pair + _airborne(babble.sum(0), pair, 0) for pair in own])

    def cells(model: WindFuse, scenes: Tensor) -> list[str]:
        versions = [scenes[:, 0], enhance(model, scenes), enhance(model, scenes, live=True)]
        return [mean_cell("pesq", list(own[:, 0]), list(each)) for each in versions]

    table = [
        ["Case", "Noisy", "Files, not aligned", "Live"],
        ["Wind, and no sensor", *cells(default, without_sensor(windy[:, 0]))],
        ["Wind, and a sensor in step", *cells(default, windy)],
    ]
    for lag in _LAGS:
        shifted = torch.stack([windy[:, 0], windy[:, 1].roll(lag * SAMPLE_RATE // 1000, -1)], dim=1)
        name = f"Wind, and a sensor {abs(lag)} ms {'late' if lag > 0 else 'early'}"
        table.append([name, *cells(default, shifted)])
    table.append(["A crowd", *cells(default, crowded)])
    return [*table, ["A crowd, with `--keep wearer`", *cells(wearer, crowded)]]


def _spread(items: list[Tensor]) -> list[Tensor]:
    """Pick a few from all over a list, whose neighbours have the same speaker."""
    return items[:: max(1, len(items) // _COUNT)][:_COUNT]


def _wearers(material: Material) -> Tensor:
    """Return clean pairs, (wearers, 2, time)."""
    return torch.stack([fitted(pair, _SECONDS) for pair in _spread(material.pairs(DEVICE))])


def _noise_floor(sensor: Tensor) -> Tensor:
    """Return noise with the spectrum of a (time,) sensor's quietest tenth of frames."""
    spectrum = stft(sensor)[:, 1:-1]
    quietest = power(spectrum).sum(0).argsort()[: spectrum.shape[1] // 10]
    noise = stft(white(np.random.default_rng(0), len(sensor)))
    gains = (power(spectrum[:, quietest]).mean(1, keepdim=True) / power(noise).mean()).sqrt()
    return istft(noise * gains, len(sensor))


def _airborne(sound: Tensor, pair: Tensor, snr: float) -> Tensor:
    """Return a (time,) sound as both channels hear it, `snr` dB under the (2, time) pair."""
    return as_heard(np.random.default_rng(0), fitted(sound, _SECONDS)[None], pair, snr, _SHIELDING)
