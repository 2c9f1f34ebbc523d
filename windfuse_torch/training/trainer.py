"""The optimisation of the `learned` filter on simulated scenes."""

import copy
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from windfuse_torch.functional.products import has_native_bfloat16
from windfuse_torch.functional.spectral import HOP, SAMPLE_RATE, istft, stft
from windfuse_torch.learned.filter import LearnedFilter, as_complex, as_pairs
from windfuse_torch.learned.network import NetworkState
from windfuse_torch.learned.tracker import Tracker, TrackerState
from windfuse_torch.simulation.scenes import SceneMaker
from windfuse_torch.training.loss import LossWeights, SpeechLoss


@dataclass(frozen=True)
class Schedule:
    steps: int
    batch: int
    seconds: float
    learning_rate: float
    weight_decay: float
    seed: int


class Batch(NamedTuple):
    features: Tensor
    acoustic: Tensor
    predictions: Tensor
    clean: Tensor


class Batches(Dataset[Batch]):
    """Batch i depends on the seed and on i alone, so a resumed run sees the same data."""

    def __init__(self, scenes: SceneMaker, schedule: Schedule) -> None:
        self.scenes, self.schedule, self.tracker = scenes, schedule, Tracker()

    @torch.no_grad()
    def __getitem__(self, step: int) -> Batch:
        rng, size = np.random.default_rng([self.schedule.seed, step]), self.schedule.batch
        samples = round(self.schedule.seconds * SAMPLE_RATE / HOP) * HOP
        scenes = [self.scenes.draw(rng, samples) for _ in range(size)]
        noisy, clean = (torch.stack(part) for part in zip(*scenes, strict=True))
        spectra = as_pairs(stft(noisy, keep_offset=False).permute(0, 3, 1, 2))
        # Half the scenes start informed, as files do; the rest from nothing, as streams do.
        informed = (size + 1) // 2
        primed = self.tracker.primed_state(spectra[:informed])
        fresh = self.tracker.initial_state(size - informed)
        state = TrackerState(*(torch.cat(parts) for parts in zip(primed, fresh, strict=True)))
        features, predictions, _ = self.tracker(spectra, state)
        return Batch(
            features.contiguous(),
            spectra[:, :, 0].contiguous(),
            predictions.contiguous(),
            stft(clean[:, :-HOP], keep_offset=False).mT,
        )


class NetworkTrainer:
    """Muon on the hidden matrices, AdamW on the rest; `average` holds the weights to keep."""

    def __init__(self, model: LearnedFilter, schedule: Schedule, loss: LossWeights) -> None:
        self.model, self.schedule, self.step = model, schedule, 0
        self.average = copy.deepcopy(model).requires_grad_(False)
        self.device = model.spread.device
        self.loss = SpeechLoss(loss).to(self.device)
        head, parameters = model.network.decode_fine.weight, list(model.parameters())
        matrices = [weight for weight in parameters if weight.ndim == 2 and weight is not head]
        others = [weight for weight in parameters if weight.ndim != 2 or weight is head]
        self.optimisers: list[torch.optim.Optimizer] = [
            torch.optim.Muon(
                matrices, weight_decay=schedule.weight_decay, adjust_lr_fn="match_rms_adamw"
            ),
            torch.optim.AdamW(others, betas=(0.9, 0.98), weight_decay=0),
        ]
        # A bfloat16 twin does the arithmetic where that is fast; the master stays in float32.
        self.worker = copy.deepcopy(model.network)
        if has_native_bfloat16(self.device):
            self.worker.bfloat16()

    def run(self, scenes: SceneMaker, workers: int = 0) -> Iterator[float]:
        """Take the remaining steps, and yield the loss of each."""
        loader = DataLoader(
            Batches(scenes, self.schedule),
            batch_size=None,
            sampler=range(self.step, self.schedule.steps),
            num_workers=workers,
            prefetch_factor=8 if workers else None,
        )
        for batch in loader:
            yield self._update(Batch(*(part.to(self.device) for part in batch)))

    def _learning_rate(self) -> float:
        steps = self.schedule.steps
        warming = (self.step + 1) / min(50, steps / 10 + 1)
        return self.schedule.learning_rate * min(warming, 1, (steps - self.step) / (0.7 * steps))

    def _update(self, batch: Batch) -> float:
        pairs = list(zip(self.model.network.parameters(), self.worker.parameters(), strict=True))
        for master, twin in pairs:
            twin.detach().copy_(master.detach())
            twin.grad = None
        size, dtype = len(batch.clean), self.worker.position.dtype
        state: NetworkState = self.worker.initial_state(size)
        gains, _ = self.worker(batch.features.to(dtype), state)
        delay = self.model.initial_state(size).delay
        speech, _ = self.model.filter(gains, batch.acoustic, batch.predictions, delay)
        # Through the waveform and back, so that the loss sees what a listener would get.
        loss = self.loss(stft(istft(as_complex(speech[:, 1:]).mT)).mT, batch.clean)
        loss.backward()
        for master, twin in pairs:
            assert twin.grad is not None
            master.grad = twin.grad.float()
        if torch.nn.utils.clip_grad_norm_(self.model.parameters(), 1.0).isfinite():
            for optimiser in self.optimisers:
                optimiser.param_groups[0]["lr"] = self._learning_rate()
                optimiser.step()
        self.step += 1
        for kept, master in zip(self.average.parameters(), self.model.parameters(), strict=True):
            kept.lerp_(master.detach(), max(0.005, min(1.0, 20 / self.step)))
        return loss.item()

    def tensors(self) -> dict[str, Tensor]:
        """Return everything that a resumed run needs, as one flat table."""
        table = {"step": torch.tensor(self.step)}
        for prefix, module in (("model", self.model), ("average", self.average)):
            table |= module.state_dict(prefix=f"{prefix}.")
        for number, optimiser in enumerate(self.optimisers):
            for index, state in optimiser.state_dict()["state"].items():
                table |= {f"optimiser{number}.{index}.{key}": value for key, value in state.items()}
        return table

    def restore(self, table: dict[str, Tensor]) -> None:
        def under(prefix: str) -> dict[str, Tensor]:
            return {key[len(prefix) :]: table[key] for key in table if key.startswith(prefix)}

        self.step = int(table["step"])
        self.model.load_state_dict(under("model."))
        self.average.load_state_dict(under("average."))
        for number, optimiser in enumerate(self.optimisers):
            states: dict[int, dict[str, Any]] = {}
            for name, value in under(f"optimiser{number}.").items():
                index, key = name.split(".")
                states.setdefault(int(index), {})[key] = value
            optimiser.load_state_dict(optimiser.state_dict() | {"state": states})
