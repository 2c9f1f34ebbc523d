"""A bone, throat or in-ear sensor, drawn at random from the range that real ones span."""

import math

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor
from torch.nn.functional import interpolate

from windfuse_torch.dsp.spectral import BINS, SAMPLE_RATE, istft, power, stft
from windfuse_torch.errors import WindFuseError
from windfuse_torch.modes import making_on_cpu
from windfuse_torch.simulation.shaping import (
    GRID,
    Seed,
    apply_gain,
    coloured_noise,
    from_db,
    highpass,
    log_uniform,
    lowpass,
    minimum_phase,
    ripple,
    rms,
    wander,
    white,
)


@making_on_cpu()
def simulate_contact(speech: Tensor, seed: Seed = None, snr: float | None = None) -> Tensor:
    """Return what a random contact sensor picks up of clean speech, at the same RMS.

    Args:
        speech: (time,) at 16 kHz
        snr: dB of speech over the sensor's own noise; drawn from 3 to 40 when not given
    """
    if speech.ndim != 1 or not len(speech):
        raise WindFuseError(f"speech must have shape (time,), got {tuple(speech.shape)}")
    voice, noise = sense(np.random.default_rng(seed), speech.detach().float().cpu(), snr)
    contact = voice + noise
    return (contact / rms(contact)).to(speech) * rms(speech)


def sense(rng: Generator, speech: Tensor, snr: float | None = None) -> tuple[Tensor, Tensor]:
    """Return a random sensor's voice, at about unit RMS, and its own noise."""
    contact = _conduct(rng, _articulate(rng, speech))
    contact = contact / rms(contact)
    if rng.random() < 0.25:
        contact = contact + rng.uniform(0, 0.05) * (contact.square() - 1).clamp(max=20)
    if snr is None:
        snr = rng.uniform(3, 18) if rng.random() < 0.5 else rng.uniform(15, 40)
    both = torch.stack([contact, from_db(-snr) * simulate_contact_noise(len(speech), rng)])
    if rng.random() < 0.2:  # Many sensors are sampled at 8 kHz or less.
        both = apply_gain(both, lowpass(float(rng.choice([2000, 3800, 3800])), 30))
    return both[0], both[1]


@making_on_cpu()
def simulate_contact_noise(samples: int, seed: Seed = None) -> Tensor:
    """Return (samples,) of a sensor's own noise with unit RMS: hiss, thumps, clicks and hum."""
    rng = np.random.default_rng(seed)
    shape = lowpass(log_uniform(rng, 1200, 6000), rng.uniform(1, 6)) + from_db(
        rng.uniform(-35, -10)
    )
    if rng.random() < 0.4:
        shape = shape * (lowpass(log_uniform(rng, 60, 600), rng.uniform(0.5, 2)) + 0.02)
    noise = coloured_noise(rng, samples, shape * ripple(rng, rng.uniform(0, 3)))
    if rng.random() < 0.3:
        thumps = coloured_noise(rng, samples, lowpass(log_uniform(rng, 30, 200), 2))
        thumps = thumps * (1.5 * wander(rng, samples, 0.1)).exp()
        noise += thumps * (rng.uniform(0.2, 1.5) / rms(thumps))
    if rng.random() < 0.3:
        clicks = torch.zeros(samples)
        for start in rng.integers(samples, size=1 + rng.poisson(samples / SAMPLE_RATE)):
            time = torch.arange(min(800, samples - start))
            ring = white(rng, len(time)) * (-time / log_uniform(rng, 10, 200)).exp()
            clicks[start : start + len(time)] += rng.uniform(0.2, 1) * ring
        clicks = apply_gain(clicks, lowpass(log_uniform(rng, 300, 4000), 2))
        noise += clicks * (rng.uniform(0.2, 1.2) / rms(clicks))
    if rng.random() < 0.15:
        turn = 2 * math.pi * log_uniform(rng, 50, 7500) / SAMPLE_RATE
        noise += rng.uniform(0.05, 0.6) * (turn * torch.arange(samples).double()).sin().float()
    return noise / rms(noise)


def _conduct(rng: Generator, speech: Tensor) -> Tensor:
    """Apply the fixed part of the path: a rippled band-pass, a delay and a polarity."""
    gain = lowpass(log_uniform(rng, 300, 2500), rng.uniform(1, 5)) + from_db(rng.uniform(-60, -25))
    gain = gain * (highpass(log_uniform(rng, 40, 300), rng.uniform(0.5, 2)) + 1e-3)
    gain = gain * ripple(rng, rng.uniform(2, 6), knots=int(rng.integers(8, 30)))
    delay = rng.uniform(-0.0025, 0.0025)
    phase = minimum_phase(gain.log()).imag - 2 * math.pi * delay * GRID + math.pi * rng.integers(2)
    return apply_gain(speech, gain, phase + ripple(rng, rng.uniform(0, 8), knots=24).log())


def _articulate(rng: Generator, speech: Tensor) -> Tensor:
    """Apply what changes with each sound, and keeps a real sensor's coherence under 1.

    The sensor hears the larynx more than the mouth. It misses part of the vocal tract's
    resonances, in gain and in phase, and most of the unvoiced sounds.
    """
    spectrum = stft(speech).mT
    powers = power(spectrum) + 1e-12
    powers = powers + 1e-4 * powers.mean(-1, keepdim=True)
    tract = torch.view_as_real(minimum_phase(0.5 * powers.log(), int(rng.integers(12, 30))))
    tract[..., 0] -= tract[:, 3:24, 0].mean(-1, keepdim=True)
    loudness = powers.sum(-1).sqrt()[:, None, None]
    tract -= (tract * loudness).sum(0) / loudness.sum()

    def drift(size: float) -> Tensor:
        knots = white(rng, 1, 1, len(powers) // int(rng.integers(4, 12)) + 2, 24)
        return size * interpolate(knots, powers.shape, mode="bilinear")[0, 0]

    missed = rng.uniform(0.05, 0.95)
    unsteady = rng.uniform(0.1, 0.7)
    growth = (0.5 + torch.arange(BINS) / 40).clamp(max=2.5)
    voicing = powers[:, :32].sum(-1, keepdim=True) / powers.sum(-1, keepdim=True)
    log_gain = drift(0.7 * unsteady) - missed * tract[..., 0] + rng.uniform(0, 0.7) * voicing.log()
    # Quiet voiced sounds such as nasals are relatively loud in the body.
    log_gain -= rng.uniform(0, 0.3) * (loudness[:, 0] / loudness.max() + 0.05).log()
    phase = drift(unsteady) * growth - missed * tract[..., 1]
    gain = log_gain.exp()
    return istft((spectrum * torch.complex(gain * phase.cos(), gain * phase.sin())).mT, len(speech))
