"""What `keep="background"` keeps, and how much wind it removes."""

from itertools import cycle, islice

import torch
from torch import Tensor

from windfuse_torch.benchmark.quality.material import (
    FAMILIAR_WIND,
    LEVEL,
    TALKERS,
    UNFAMILIAR_WIND,
    Material,
    enhance,
    fitted,
    level_change,
    median_and_worst,
    without_sensor,
)
from windfuse_torch.dsp.spectral import SAMPLE_RATE
from windfuse_torch.reporting.tables import Table
from windfuse_torch.simulation.shaping import rms

MACHINES = "outdoors/machines"
SEA = "noise/train/esc10_sea_*"
THUNDER = "noise/ambience/muges_thunderstorm*"
_SECONDS = 5
_LEAST_GAIN = 1e-4


def background(material: Material) -> Table:
    """Changes in level in dB, on pieces of 5 s. In a mixture, all parts are equally loud."""
    model = material.background_model()
    machines, speech, sea = (_batch(material.sounds(each)) for each in (MACHINES, TALKERS, SEA))
    storm = fitted(torch.cat(material.sounds(THUNDER)), 60).view(-1, _SECONDS * SAMPLE_RATE)
    speech = _as_many(speech, machines)

    def alone(sounds: Tensor, should_stay: bool = True) -> str:
        outputs = enhance(model, without_sensor(sounds))
        return median_and_worst(list(map(level_change, sounds, outputs)), should_stay)

    def within(sounds: Tensor, others: Tensor) -> str:
        outputs = enhance(model, without_sensor(sounds + others))
        gains = (outputs * sounds).sum(-1) / sounds.square().sum(-1)
        return median_and_worst((20 * gains.clamp(min=_LEAST_GAIN).log10()).tolist())

    table = [
        ["Sound", "Change in dB, median / worst"],
        ["Machines, when calm", alone(machines)],
        ["The sea", alone(sea)],
        ["A thunderstorm", alone(storm)],
    ]
    for name, pattern in [("familiar", FAMILIAR_WIND), ("unfamiliar", UNFAMILIAR_WIND)]:
        winds = _batch(material.sounds(pattern))
        wind = _as_many(winds, machines)
        table += [
            [f"Machines, in {name} wind", within(machines, wind)],
            [f"Speech, in machines and {name} wind", within(speech, machines + wind)],
            [f"{name.capitalize()} wind alone", alone(winds, should_stay=False)],
        ]
    return table


def _batch(sounds: list[Tensor]) -> Tensor:
    """Return (sounds, time), all of one length and level."""
    pieces = torch.stack([fitted(sound, _SECONDS) for sound in sounds])
    return pieces * LEVEL / rms(pieces)


def _as_many(sounds: Tensor, others: Tensor) -> Tensor:
    """Repeat the rows of (sounds, time) until there is one for each of `others`."""
    return torch.stack(list(islice(cycle(sounds), len(others))))
