"""Simulated scenes as batches for the network, in an order that a resumed run repeats."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from windfuse_torch.data import Scenes
from windfuse_torch.dsp.spectral import HOP, SAMPLE_RATE, frame_count, stft
from windfuse_torch.learned.filter import as_pairs
from windfuse_torch.learned.gates import audible
from windfuse_torch.learned.tracker import PEAK_FALL, Tracker, TrackerState
from windfuse_torch.training.scene_settings import whole_hops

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
    echo: int  # Data echoing: how often each round is used.

    def batch_at(self, step: int) -> int:
        """Return the number of the batch that a step learns from."""
        return step // (ROUND * self.echo) * ROUND + step % ROUND


class Sounds(NamedTuple):
    """Scenes as waveforms, with what the tracker has heard before each."""

    noisy: Tensor  # (batch, 2, time)
    clean: Tensor  # (batch, time)
    wearer: Tensor  # (batch,): 1 to keep the wearer alone
    primed: Tensor  # (batch,): the opening frames that the tracker hears first; 0 starts cold
    earlier: Tensor  # (scenes with a past, 2, time): a time when the wearer spoke
    frames_since: Tensor  # (batch,), since that time; negative for a scene with no past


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

    def from_step(
        self, first: int, workers: int, prepare: Callable[[Sounds, int], Batch]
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
                kept[number] = prepare(Sounds(*map(torch.from_numpy, next(fresh))), first + index)
            echoed = numbers[index + ROUND : index + ROUND + 1] == [number]
            yield kept[number] if echoed else kept.pop(number)

    @torch.no_grad()
    def __getitem__(self, number: int) -> list[np.ndarray]:
        is_long = number % ROUND == ROUND - 1
        samples = whole_hops(self.schedule.seconds * (_LONG_FACTOR if is_long else 1))
        scenes = [self._scene(number, place, samples) for place in self.places]
        return [torch.cat(parts).numpy() for parts in zip(*scenes, strict=True)]

    def _scene(self, number: int, place: int, samples: int) -> Sounds:
        """Return a batch of one scene."""
        rng = self.scenes.generator(number, place)
        scene = self.scenes.maker.draw(rng, samples)
        noisy = scene.noisy[None]
        primed = scene.calm // HOP if scene.calm else frame_count(samples)
        frames_since = rng.uniform(0, _LONGEST_SILENCE) * SAMPLE_RATE / HOP
        return Sounds(
            noisy,
            scene.clean[None],
            torch.tensor([float(scene.wearer_only)]),
            torch.tensor([primed if place % _COLD_EVERY else 0]),
            noisy[:0] if scene.earlier is None else scene.earlier[None],
            torch.tensor([-1.0 if scene.earlier is None else frames_since]),
        )


def observe(tracker: Tracker, sounds: Sounds) -> Batch:
    """Return the scenes as the tracker passes them to the network, on the device of both."""
    spectra = _spectra(sounds.noisy)
    frames = torch.arange(spectra.shape[1], device=spectra.device)
    opening = spectra * (frames < sounds.primed[:, None])[..., None, None, None]
    primed = tracker.primed_state(opening)
    warm = sounds.primed > 0
    state = TrackerState._make(part * warm.view(-1, *[1] * (part.ndim - 1)) for part in primed)
    if len(sounds.earlier):
        past = sounds.frames_since >= 0
        before = TrackerState._make(part[past] for part in state)
        loudest = tracker(_spectra(sounds.earlier), before)[2].loudest
        state.loudest[past] = loudest - PEAK_FALL * sounds.frames_since[past].view(-1, 1, 1, 1)
    wearer = sounds.wearer.view(-1, 1, 1, 1)
    features, predictions, _ = tracker(spectra, state, wearer, audible(spectra, wearer))
    target = stft(sounds.clean[:, :-HOP], keep_offset=False).mT
    empty = target[:, :0]
    return Batch(features, spectra[:, :, 0], predictions, target, empty, empty)


def _spectra(channels: Tensor) -> Tensor:
    """Map (batch, 2, time) to real (batch, T, channel, 2, 257)."""
    return as_pairs(stft(channels, keep_offset=False).permute(0, 3, 1, 2))
