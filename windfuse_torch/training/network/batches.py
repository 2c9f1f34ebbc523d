"""Simulated scenes as batches for the network, in an order that a resumed run repeats."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from windfuse_torch.data import Scenes
from windfuse_torch.functional.spectral import HOP, SAMPLE_RATE, stft
from windfuse_torch.learned.filter import as_pairs
from windfuse_torch.learned.gates import audible
from windfuse_torch.learned.tracker import PEAK_FALL, Tracker
from windfuse_torch.training.corpus import whole_hops

ROUND = 24  # Batches. The last of each round is long, so that the GRUs learn to hold steady.
_LONG_FACTOR = 2.5
_COLD_EVERY = 4  # One scene in so many starts from nothing, as a stream does. Files are primed.
_LONGEST_SILENCE = 30  # Seconds since the wearer last spoke.


@dataclass(frozen=True)
class Schedule:
    """conf/train_network.yaml explains each."""

    steps: int
    batch: int
    seconds: float
    learning_rate: float
    weight_decay: float
    seed: int
    echo: int = 1  # Data echoing: how often each round is used.

    def batch_at(self, step: int) -> int:
        """Return the number of the batch that a step learns from."""
        return step // (ROUND * self.echo) * ROUND + step % ROUND


class Batch(NamedTuple):
    """The network's inputs, which have one frame more than its targets."""

    features: Tensor  # (batch, T + 1, BANDS, FEATURES)
    acoustic: Tensor  # (batch, T + 1, 2, 257)
    predictions: Tensor  # (batch, T + 1, PREDICTIONS, 2, LOW_BINS): the speech, from the sensor
    target: Tensor  # complex (batch, T, 257)
    teacher_output: Tensor  # The same shape, or empty.
    target_features: Tensor  # A recogniser's, or empty.


class Batches(Dataset[list[np.ndarray]]):
    """This process's `places` in each batch. A scene depends on those two numbers and the seed."""

    def __init__(self, scenes: Scenes, schedule: Schedule, places: range) -> None:
        self.scenes = scenes
        self.schedule = schedule
        self.places = places
        self.tracker = Tracker()

    def from_step(
        self, first: int, workers: int, prepare: Callable[[Batch, int], Batch]
    ) -> Iterator[Batch]:
        """Yield the batch of each remaining step. `prepare` gets each one once, with its step."""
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
        fresh = iter(loader)
        kept = {}
        for index, number in enumerate(numbers):
            if number not in kept:
                kept[number] = prepare(Batch(*map(torch.from_numpy, next(fresh))), first + index)
            echoed = numbers[index + ROUND : index + ROUND + 1] == [number]
            yield kept[number] if echoed else kept.pop(number)

    @torch.no_grad()
    def __getitem__(self, number: int) -> list[np.ndarray]:
        is_long = number % ROUND == ROUND - 1
        samples = whole_hops(self.schedule.seconds * (_LONG_FACTOR if is_long else 1))
        scenes = [self._scene(number, place, samples) for place in self.places]
        return [torch.cat(parts).numpy() for parts in zip(*scenes, strict=True)]

    def _scene(self, number: int, place: int, samples: int) -> Batch:
        """Return a batch of one scene, as the tracker passes it to the network."""
        rng = self.scenes.generator(number, place)
        scene = self.scenes.maker.draw(rng, samples)
        spectra = _spectra(scene.noisy)
        if place % _COLD_EVERY:
            state = self.tracker.primed_state(spectra)
        else:
            state = self.tracker.initial_state(1)
        if scene.earlier is not None:
            loudest = self.tracker(_spectra(scene.earlier), state)[2].loudest
            frames_since = rng.uniform(0, _LONGEST_SILENCE) * SAMPLE_RATE / HOP
            state = state._replace(loudest=loudest - PEAK_FALL * frames_since)
        wearer = float(scene.wearer_only)
        features, predictions, _ = self.tracker(spectra, state, wearer, audible(spectra, wearer))
        target = stft(scene.clean[None, :-HOP], keep_offset=False).mT
        empty = target[:, :0]
        return Batch(features, spectra[:, :, 0], predictions, target, empty, empty)


def _spectra(channels: Tensor) -> Tensor:
    """Map (2, time) to real (1, T, channel, 2, 257)."""
    return as_pairs(stft(channels[None], keep_offset=False).permute(0, 3, 1, 2))
