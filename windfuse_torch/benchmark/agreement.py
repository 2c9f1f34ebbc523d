"""What a device computes, against the CPU in float64."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from windfuse_torch.dsp.spectral import SAMPLE_RATE
from windfuse_torch.functional import sparse_code, stft
from windfuse_torch.fusion.alternation import DEFAULT_LAMBDA
from windfuse_torch.methods import METHODS
from windfuse_torch.model import WindFuse
from windfuse_torch.nn import DictionaryFusion, SpeechLoss
from windfuse_torch.nn.muon import Muon
from windfuse_torch.simulation import simulate_contact, simulate_wind
from windfuse_torch.simulation.vocalising import simulate_laughter
from windfuse_torch.sparse.solvers.table import SOLVERS

# Each maps (3, time) sound, on the device and in the type to test, to its result.
Job = Callable[[Tensor], Tensor]
_FLOAT32_DECIBELS = 50
_ROUGH_DECIBELS = 25  # For bfloat16, for cuDNN's TF32, and where steps amplify rounding.


class Comparison(NamedTuple):
    """How far the error lies under the result, and how far it must, in dB."""

    name: str
    decibels: float
    least: float

    @property
    def passed(self) -> bool:
        return self.decibels >= self.least


def scene(seconds: float) -> Tensor:
    """Return (3, time): a synthetic voice in wind, its contact channel, and the voice alone."""
    samples = round(seconds * SAMPLE_RATE)
    voice = 0.05 * simulate_laughter(np.random.default_rng(0), samples)
    contact = simulate_contact(voice, seed=0, snr=25)
    return torch.stack([voice + 0.05 * simulate_wind(samples, seed=0), contact, voice])


def _model(sound: Tensor, **options: Any) -> WindFuse:
    return WindFuse.from_pretrained(**options).to(sound)


def _enhance(sound: Tensor, **options: Any) -> Tensor:
    speech: Tensor = _model(sound, **options)(*sound[:2])
    return speech


def _stream(sound: Tensor, **options: Any) -> Tensor:
    stream = _model(sound, **options).stream()
    parts = [stream.process(*chunk) for chunk in sound[:2].split(4000, dim=-1)]
    return torch.cat([*parts, stream.flush()])


def _two_microphones(sound: Tensor) -> Tensor:
    second = sound[2] + (sound[0] - sound[2]).flip(0)
    speech: Tensor = _model(sound)(*sound[:2], others=second[None])
    return speech


def _long(sound: Tensor) -> Tensor:
    repeats = -(-36 * SAMPLE_RATE // sound.shape[-1])  # Enough for a batch of blocks.
    return _enhance(sound.tile(repeats), method="mvdr")


def _problem(sound: Tensor) -> tuple[Tensor, Tensor]:
    atoms = DictionaryFusion.from_pretrained().to(sound).dictionaries["speech"]
    return stft(10 * sound[:2]), atoms[:, :400]


def _code(sound: Tensor, **options: Any) -> Tensor:
    signal, atoms = _problem(sound)
    return atoms @ sparse_code(signal, atoms, DEFAULT_LAMBDA, **options)


@torch.enable_grad()
def _gradients(sound: Tensor, gradient: str) -> Tensor:
    signal, atoms = _problem(sound)
    lam = sound.new_full((atoms.shape[1], 1), 10 * DEFAULT_LAMBDA)
    inputs = [each.requires_grad_() for each in (signal, atoms, lam)]
    error = atoms @ sparse_code(signal, atoms, lam, steps=40, gradient=gradient)
    loss = (error - stft(10 * sound[2])).abs().square().sum()
    return _joined(list(torch.autograd.grad(loss, inputs)))


def _joined(parts: list[Tensor]) -> Tensor:
    """Concatenate at one size, so that an error in any of them shows."""
    return torch.cat([(each / each.norm()).flatten() for each in parts])


@torch.enable_grad()
def _training_step(sound: Tensor, **options: Any) -> Tensor:
    """Return how a step of training moves the weights: by Muon for matrices, else by descent."""
    model = _model(sound, trainable=True, **options)
    SpeechLoss().to(sound)(model(*sound[:2]), sound[2]).backward()
    weights = [each for each in model.parameters() if each.grad is not None]
    moves = [each.grad for each in weights if each.grad is not None]
    if matrices := [each for each in weights if each.ndim == 2]:
        before = [each.detach().clone() for each in matrices]
        Muon(matrices, learning_rate=1, weight_decay=0).step()
        moves += [each.detach() - old for each, old in zip(matrices, before, strict=True)]
    return _joined(moves)


def _jobs() -> Iterator[tuple[str, Job, float]]:
    exact, rough = _FLOAT32_DECIBELS, _ROUGH_DECIBELS
    for method in METHODS:
        least = rough if method == "learned" else exact
        yield method, partial(_enhance, method=method, precision="float32"), least
    for method in ("fusion", "wiener"):
        tuned = partial(_enhance, path="tuned", method=method)
        yield f"{method}, tuned", partial(tuned, precision="float32"), exact
        yield f"{method}, tuned, bfloat16", partial(tuned, precision="bfloat16"), rough
    yield "fusion, bfloat16", partial(_enhance, method="fusion", precision="bfloat16"), rough
    yield "fusion, fista", partial(_enhance, method="fusion", solver="fista", steps=10), rough
    yield "learned, live", _stream, rough
    yield "wiener, tuned, live", partial(_stream, path="tuned"), rough
    yield "learned, two microphones", _two_microphones, rough
    yield "mvdr, a long file", _long, exact
    for solver in SOLVERS:
        yield f"sparse_code, {solver}", partial(_code, solver=solver, steps=30), exact
    yield "sparse_code, to 1 %", _code, rough
    for gradient in ("unrolled", "implicit"):
        yield f"gradient, {gradient}", partial(_gradients, gradient=gradient), rough
    yield "training step, learned", _training_step, 15  # Muon raises faint, noisy directions.
    yield "training step, wiener", partial(_training_step, path="tuned"), rough


@torch.no_grad()
def comparisons(device: torch.device, seconds: float) -> Iterator[Comparison]:
    """Run each job on this much sound, in float32 on the device and in float64 on the CPU."""
    sound = scene(seconds)
    for name, job, least in _jobs():
        wanted, found = job(sound.double()), job(sound.to(device)).cpu()
        yield Comparison(name, float(20 * (wanted.norm() / (found - wanted).norm()).log10()), least)
