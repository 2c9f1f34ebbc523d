"""Simulated scenes as batches for the network, in an order that a resumed run repeats."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from windfuse_torch.functional.spectral import HOP, SAMPLE_RATE, stft
from windfuse_torch.learned.filter import as_pairs
from windfuse_torch.learned.gates import audible
from windfuse_torch.learned.tracker import PEAK_FALL, Tracker
from windfuse_torch.simulation.scenes import SceneMaker

ROUND = 24  # Batches. The last of each round is long, so that the GRUs learn to hold steady.


@dataclass(frozen=True)
class Schedule:
    steps: int
    batch: int
    seconds: float
    learning_rate: float
    weight_decay: float
    seed: int
    echo: int = 1  # How often each round is used; simulating takes as long as learning.

    def batch_at(self, step: int) -> int:
        return step // (ROUND * self.echo) * ROUND + step % ROUND


class Batch(NamedTuple):
    features: Tensor
    acoustic: Tensor
    predictions: Tensor
    clean: Tensor
    taught: Tensor  # What a teacher makes of the scene; with no teacher it is empty.
    recognised: Tensor  # A recogniser's features of the clean speech, or empty.


class Batches(Dataset[list[np.ndarray]]):
    """A scene depends on the seed, the batch's number and its own `places` in it alone."""

    def __init__(self, scenes: SceneMaker, schedule: Schedule, places: range) -> None:
        self.scenes, self.schedule, self.places = scenes, schedule, places
        self.tracker = Tracker()

    def from_step(
        self, first: int, workers: int, finish: Callable[[Batch], Batch]
    ) -> Iterator[Batch]:
        """Yield the batch of each remaining step. `finish` sees each batch once."""
        numbers = [self.schedule.batch_at(step) for step in range(first, self.schedule.steps)]
        # Arrays come through a pipe. Tensors would need more shared memory than Docker gives.
        loader = DataLoader(
            self,
            batch_size=None,
            sampler=list(dict.fromkeys(numbers)),
            num_workers=workers,
            collate_fn=list,
            prefetch_factor=ROUND // workers + 1 if workers else None,
        )
        fresh, kept = iter(loader), {}
        for step, number in enumerate(numbers):
            if number not in kept:
                kept[number] = finish(Batch(*map(torch.from_numpy, next(fresh))))
            again = numbers[step + ROUND : step + ROUND + 1] == [number]
            yield kept[number] if again else kept.pop(number)

    @torch.no_grad()
    def __getitem__(self, number: int) -> list[np.ndarray]:
        seconds = self.schedule.seconds * (2.5 if number % ROUND == ROUND - 1 else 1)
        samples = round(seconds * SAMPLE_RATE / HOP) * HOP
        scenes = [self._prepare(number, place, samples) for place in self.places]
        return [torch.cat(parts).numpy() for parts in zip(*scenes, strict=True)]

    def _prepare(self, number: int, place: int, samples: int) -> Batch:
        rng = np.random.default_rng([self.schedule.seed, number, place])
        scene = self.scenes.draw(rng, samples)
        spectra, state = _spectra(scene.noisy), self.tracker.initial_state(1)
        if place % 4:  # It starts informed, as files do; streams start from nothing.
            state = self.tracker.primed_state(spectra)
        if scene.earlier is not None:
            loudest = self.tracker(_spectra(scene.earlier), state)[2].loudest
            frames_since = rng.uniform(0, 30) * SAMPLE_RATE / HOP
            state = state._replace(loudest=loudest - PEAK_FALL * frames_since)
        wearer = float(scene.wearer_only)
        features, predictions, _ = self.tracker(spectra, state, wearer, audible(spectra, wearer))
        clean = stft(scene.clean[None, :-HOP], keep_offset=False).mT
        return Batch(features, spectra[:, :, 0], predictions, clean, clean[:, :0], clean[:, :0])


def _spectra(channels: Tensor) -> Tensor:
    return as_pairs(stft(channels[None], keep_offset=False).permute(0, 3, 1, 2))
