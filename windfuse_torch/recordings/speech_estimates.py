"""Measures of the speech in a microphone: its voiced frames, and an estimate of the speech itself.

The default network makes the estimate, whichever model or method makes the output. So a measure
does not depend on how much noise the user's settings leave in.
"""

from functools import cache

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d

from windfuse_torch.dsp.spectral import power, stft
from windfuse_torch.model import WindFuse
from windfuse_torch.recordings.roles.cues import VOICED, pitch_salience

SPEECH_BINS = slice(3, 129)  # 90 Hz to 4 kHz
TINY = 1e-30  # Keeps the logarithm of silence finite.
_FLOOR_FRAMES = 16
_ABOVE_FLOOR = 6  # How far a bin has to exceed its minimum to be more than steady noise.


def spectrogram(waveforms: Tensor) -> Tensor:
    """Map (..., time) at 16 kHz to the power up to 4 kHz, (..., 129, T)."""
    spectra = stft(waveforms - waveforms.mean(-1, keepdim=True), keep_offset=False)
    return power(spectra[..., : SPEECH_BINS.stop, :]).contiguous()


def voicing(powers: Tensor) -> tuple[Tensor, Tensor]:
    """Map a spectrogram, (F, T), to its part above the steady noise, and its voiced frames."""
    span = min(_FLOOR_FRAMES, powers.shape[-1])
    floor = avg_pool1d(powers, span, max(1, span // 2)).amin(-1, keepdim=True)
    salience = pitch_salience((powers + floor + TINY)[None])[0].amax(0)
    return (powers - _ABOVE_FLOOR * floor).relu(), salience > VOICED


def estimate_speech(microphones: Tensor) -> Tensor:
    """Map (microphones, time) at 16 kHz to the speech in each."""
    with torch.no_grad():
        speech: Tensor = _network()(microphones, torch.zeros_like(microphones))
    return speech


@cache
def _network() -> WindFuse:
    return WindFuse.from_pretrained()
