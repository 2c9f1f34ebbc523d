"""The band above 8 kHz, which the network does not hear."""

from statistics import mean

import numpy as np
import torch
from torch import Tensor

from windfuse_torch.benchmark.quality.material import (
    Material,
    as_recorded,
    enhance,
    level_change,
    without_sensor,
)
from windfuse_torch.dsp.spectral import SAMPLE_RATE
from windfuse_torch.errors import WindFuseError
from windfuse_torch.reporting.tables import Table
from windfuse_torch.simulation.shaping import from_db, rms, white

FULLBAND = "speech/fullband/vctk_MaskSR2_*"
_SNRS = (0, 10, None)
_LOWEST_HERTZ = 60


def treble(material: Material) -> Table:
    """The mean SNR above 8 kHz in dB, with no sensor."""
    model = material.default_model()
    clips = []
    for path in material.files(FULLBAND):
        speech, rate = as_recorded(path)
        if rate <= SAMPLE_RATE:
            raise WindFuseError(f"{path}: has no treble, at a sample rate of {rate} Hz")
        clips.append((speech, rate))
    table = [["Pink noise at", "Noisy", "The default"]]
    for snr in _SNRS:
        rng = np.random.default_rng(0)
        before, after = [], []
        for speech, rate in clips:
            level = 0 if snr is None else from_db(-snr) * rms(speech)
            noisy = speech + level * _pink(rng, len(speech), rate)
            before.append(treble_snr(speech, noisy, rate))
            after.append(treble_snr(speech, enhance(model, without_sensor(noisy), rate=rate), rate))
        given = ["None", ""] if snr is None else [f"{snr} dB", f"{mean(before):z.1f}"]
        table.append([*given, f"{mean(after):z.1f}"])
    return table


def treble_snr(clean: Tensor, estimate: Tensor, rate: int) -> float:
    """Return the SNR in dB of a (time,) estimate, above 8 kHz."""
    high = torch.fft.rfftfreq(len(clean), 1 / rate) > SAMPLE_RATE / 2
    error, speech = (torch.fft.rfft(each)[high].abs() for each in (estimate - clean, clean))
    return level_change(error, speech)


def _pink(rng: np.random.Generator, samples: int, rate: int) -> Tensor:
    """Return (samples,) with unit RMS. The simulators' noise ends at 8 kHz."""
    hertz = torch.fft.rfftfreq(samples, 1 / rate)
    gain = torch.where(hertz < _LOWEST_HERTZ, 0, hertz.rsqrt())
    noise = torch.fft.irfft(torch.fft.rfft(white(rng, samples)) * gain, samples)
    return noise / rms(noise)
