"""Clean speech made to vary: speed, colour, pauses, whisper, rooms and crowds."""

from collections.abc import Sequence

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor
from torch.nn.functional import avg_pool2d, max_pool1d, pad

from windfuse_torch.dsp.spectral import HOP, SAMPLE_RATE, istft, power, stft
from windfuse_torch.simulation.shaping import (
    apply_gain,
    from_db,
    highpass,
    log_uniform,
    lowpass,
    minimum_phase,
    replay,
    ripple,
    rms,
    stretch,
    wander,
    white,
)

USUAL_SPEEDS = 0.85, 1.2
_DIRECT_SAMPLES = 40
_LONGEST_COUNTED = 60 * SAMPLE_RATE
_LOUDEST_PAUSE = 10**-2.6  # Of the mean power. A louder frame is taken for speech.


def pick(rng: Generator, clips: Sequence[Tensor]) -> Tensor:
    """Draw a clip, by the root of its length, so that one long recording drowns no others."""
    while True:  # Rejection sampling, so that the time does not grow with the corpus.
        clip = clips[int(rng.integers(len(clips)))]
        if rng.random() ** 2 * _LONGEST_COUNTED <= clip.shape[-1]:
            return clip


def vary_voice(
    rng: Generator, clip: Tensor, samples: int, speeds: tuple[float, float] = USUAL_SPEEDS
) -> Tensor:
    """Return (..., samples) of a (..., time) clip at another speed and colour, with unit RMS."""
    colour = ripple(rng, rng.uniform(0, 4), knots=7) * highpass(60, 8)
    if rng.random() < 0.04:
        colour = colour * lowpass(rng.uniform(3400, 7000), 20)
    voice = replay(rng, clip, samples, log_uniform(rng, *speeds), colour)
    return voice / rms(voice)


def suppress_noise_floor(speech: Tensor) -> Tensor:
    """Lower the steady noise of (time,) speech by up to 16 dB, if it has a pause to show it.

    A network learns to pass whatever noise its targets hold. This is a Wiener gain, with the
    noise's spectrum taken from the quietest twentieth of the frames.
    """
    spectrum = stft(speech)
    powers = power(spectrum)
    frames = powers.sum(0)
    quietest = frames.topk(len(frames) // 20 + 1, largest=False)
    if quietest.values.mean() > _LOUDEST_PAUSE * frames.mean():
        return speech
    floor = avg_pool2d(powers[None, :, quietest.indices].mean(-1, keepdim=True), (5, 1), 1, (2, 0))
    local = avg_pool2d(powers[None], 3, 1, 1) + 1e-12
    return istft(spectrum * (1 - 2 * floor / local)[0].clamp(min=0.16), len(speech))


def quieten_pauses(rng: Generator, speech: Tensor) -> Tensor:
    """Lower the room noise between words: a headset's microphone is closer than an audiobook's."""
    envelope = _envelope(speech)
    threshold = torch.minimum(3 * envelope.quantile(0.05), 0.05 * envelope.max())
    held = max_pool1d(envelope[None], 5, 1, 2)[0]
    gain = (held / threshold).clamp(max=1) ** rng.uniform(1, 3)
    return speech * stretch(gain, len(speech))


def insert_pause(rng: Generator, speech: Tensor) -> Tensor:
    """Open a pause at a quiet moment: read speech has few, and they are short."""
    envelope = _envelope(speech)
    cut = 0 if rng.random() < 0.4 else HOP * (1 + int(envelope[: len(envelope) * 2 // 3].argmin()))
    pause = white(rng, int(rng.uniform(0.1, 0.6) * len(speech))) * 0.3 * envelope.min()
    paused = torch.cat([speech[:cut], pause, speech[cut:]])[: len(speech)]
    return paused if rms(paused) > 0.3 * rms(speech) else speech


def intone(rng: Generator, voice: Tensor) -> Tensor:
    """Let (time,) speech run faster and slower, so that its pitch glides as in tone languages."""
    samples = len(voice)
    pace = (rng.uniform(0.02, 0.09) * wander(rng, samples, log_uniform(rng, 0.1, 0.3))).exp()
    times = pace.double().cumsum(0) - pace[0]
    # Read from a finer copy, between whose samples a straight line is close enough.
    fine = np.fft.irfft(np.fft.rfft(voice.numpy()), 4 * samples)
    bent = np.interp((4 * (samples - 1) / times[-1] * times).numpy(), np.arange(len(fine)), fine)
    return torch.from_numpy(4 * bent).float()


def whisper(rng: Generator, speech: Tensor) -> Tensor:
    """Drive the same vocal tract with noise."""
    tract = minimum_phase(0.5 * (power(stft(speech)).mT + 1e-8).log(), 28).real.exp().mT
    breath = istft(tract * stft(white(rng, len(speech))), len(speech))
    return apply_gain(breath, highpass(rng.uniform(400, 1000), 2))


def reverberate(sound: Tensor, room: Tensor, decibels: float) -> Tensor:
    """Add the reflections of a measured response, at that level against the sound."""
    start = int(room.abs().argmax()) + _DIRECT_SAMPLES
    tail = pad(room[start:], (_DIRECT_SAMPLES, len(sound)))[: len(sound)]
    echoes = torch.fft.irfft(torch.fft.rfft(sound) * torch.fft.rfft(tail), len(sound))
    return sound + from_db(decibels) * echoes * rms(sound) / rms(echoes)


def babble(rng: Generator, clips: Sequence[Tensor], samples: int) -> Tensor:
    """Return (samples,) with unit RMS of so many people talking that none can be followed."""
    voices = (
        vary_voice(rng, pick(rng, clips), samples) * from_db(rng.uniform(-4, 0))
        for _ in range(rng.integers(5, 12))
    )
    crowd = torch.stack(list(voices)).sum(0)
    return crowd / rms(crowd)


def _envelope(speech: Tensor) -> Tensor:
    return rms(speech.unfold(0, 2 * HOP, HOP))[:, 0]
