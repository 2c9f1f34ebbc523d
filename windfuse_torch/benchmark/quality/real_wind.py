"""Speech that was recorded in wind, and so has no clean reference."""

from windfuse_torch.benchmark.quality.material import (
    SYSTEMS,
    Material,
    as_recorded,
    enhance,
    level_change,
    mean_cell,
    without_sensor,
)
from windfuse_torch.dsp.resampling import resample
from windfuse_torch.dsp.spectral import SAMPLE_RATE
from windfuse_torch.errors import WindFuseError
from windfuse_torch.reporting.tables import Table

WINDY_SPEECH = "speech_in_wind"
GUSTY_SPEECH = f"{WINDY_SPEECH}/iphone1.wav"
_GUST = {"The whole gust": (5.4, 7.8), "Its first 0.6 s": (5.4, 6.0)}  # Seconds


def real_wind(material: Material) -> Table:
    """The predicted MOS of each recording's first channel."""
    table = [["Recording", "Noisy", *SYSTEMS]]
    for path in material.files(WINDY_SPEECH):
        sound, rate = as_recorded(path)
        versions = [sound, *material.outputs(sound, rate)]
        noisy, *enhanced = (resample(each, rate, SAMPLE_RATE) for each in versions)
        cells = [mean_cell("mos", [noisy], [each]) for each in (noisy, *enhanced)]
        table.append([path.name, *cells])
    return table


def real_gust(material: Material) -> Table:
    """How far the level falls, in dB, during a gust in which nobody speaks."""
    (path,) = material.files(GUSTY_SPEECH)
    sound, rate = as_recorded(path)
    end = max(end for _, end in _GUST.values())
    if len(sound) < end * rate:
        raise WindFuseError(f"{path}: too short to hold the gust, which ends at {end} s")
    background = enhance(material.background_model(), without_sensor(sound), rate=rate)
    outputs = [*material.outputs(sound, rate), background]
    table = [["Fall in dB", *SYSTEMS, "`--keep background`"]]
    for name, times in _GUST.items():
        part = slice(*(round(time * rate) for time in times))
        table.append([name, *(f"{-level_change(sound[part], x[part]):z.1f}" for x in outputs)])
    return table
