"""The optimisation of the `learned` filter on simulated scenes."""

import copy
import logging
from collections.abc import Iterator

import torch
from torch import Tensor, nn

from windfuse_torch.devices import is_out_of_memory
from windfuse_torch.functional.products import has_native_bfloat16
from windfuse_torch.functional.spectral import istft, stft
from windfuse_torch.learned.filter import LearnedFilter, as_complex
from windfuse_torch.learned.network import GainNetwork
from windfuse_torch.simulation.scenes import SceneMaker
from windfuse_torch.training.loss import LossWeights, SpeechLoss, with_residual
from windfuse_torch.training.network.batches import Batch, Batches, Schedule
from windfuse_torch.training.network.muon import Muon
from windfuse_torch.training.network.recurrence import quicken
from windfuse_torch.training.optimisers import (
    learning_rate,
    optimiser_tensors,
    restore_optimisers,
    under,
)
from windfuse_torch.training.process_group import ProcessGroup
from windfuse_torch.training.recogniser import Recogniser

logger = logging.getLogger(__name__)
_LIVE_STEPS = (False, True, False, True, False, True, False)  # These leave the file layers out.


def _enhance(model: LearnedFilter, network: GainNetwork, batch: Batch, live: bool) -> Tensor:
    """Return the waveforms, which line up with the clean spectra, using the gains of `network`."""
    size, frames = batch.clean.shape[:2]
    features = batch.features.to(network.position.dtype)
    lengths = None if live else torch.full((size, 1), features.shape[1], device=features.device)
    gains, _ = network(features, network.initial_state(size), lengths)
    delay = model.initial_state(size).delay
    speech, _ = model.filter(gains, batch.acoustic, batch.predictions, delay)
    return istft(as_complex(speech.narrow(1, model.lookahead, frames)).mT)


def _flatten_grus(model: nn.Module) -> None:
    """A copy's weights lie apart, and cuDNN would gather them again in every call."""
    for layer in model.modules():
        if isinstance(layer, nn.GRU):
            layer.flatten_parameters()


class NetworkTrainer:
    """Muon on the hidden matrices, AdamW on the rest; `average` holds the weights to keep.

    Each process of a `group` takes its part of every batch, and all make the same update.
    """

    def __init__(
        self,
        model: LearnedFilter,
        schedule: Schedule,
        loss: LossWeights,
        teacher: LearnedFilter | None = None,
        group: ProcessGroup | None = None,
    ) -> None:
        self.model, self.schedule, self.step = model, schedule, 0
        self.group = group or ProcessGroup()
        self.at_once = schedule.batch  # Scenes in one pass; fewer once memory has run out.
        self.average = copy.deepcopy(model).requires_grad_(False)
        self.device = model.spread.device
        self.loss = SpeechLoss(loss).to(self.device)
        head, parameters = model.network.decode_fine.weight, list(model.parameters())
        matrices = [weight for weight in parameters if weight.ndim == 2 and weight is not head]
        others = [weight for weight in parameters if weight.ndim != 2 or weight is head]
        self.optimisers: list[torch.optim.Optimizer] = [
            Muon(matrices, schedule.weight_decay),
            torch.optim.AdamW(others, betas=(0.9, 0.98), weight_decay=0),
        ]
        # A bfloat16 twin does the arithmetic where that is fast; the master stays in float32.
        # Not on a GPU, where torch does not flatten a GRU of that type.
        self.worker = copy.deepcopy(model.network)
        if self.device.type == "cpu":
            if has_native_bfloat16(self.device):
                self.worker.bfloat16()
            quicken(self.worker)
        self.recogniser = None
        if loss.recogniser:
            self.recogniser = Recogniser(self.worker.position.dtype).to(self.device)
        self.teacher = copy.deepcopy(teacher)
        if self.teacher is not None:
            self.teacher.to(self.device).network.to(self.worker.position.dtype)
        for copied in filter(None, (self.average, self.worker, self.teacher)):
            _flatten_grus(copied)

    def run(self, scenes: SceneMaker, workers: int = 0) -> Iterator[float]:
        """Take the remaining steps, and yield the loss of each."""
        for each in (self.model, self.average):
            each.network.keeps = scenes.keeps
        batches = Batches(scenes, self.schedule, self.group.places(self.schedule.batch))
        return map(self._update, batches.from_step(self.step, workers, self._finish))

    def _recogniser_now(self) -> Recogniser | None:
        """It costs as much as the network, so it hears every other batch, and no long one."""
        return None if self.step % 2 else self.recogniser

    @torch.no_grad()
    def _finish(self, batch: Batch) -> Batch:
        batch = Batch(*(part.to(self.device) for part in batch))
        noisy, size = as_complex(batch.acoustic[:, :-1]), self.loss.weights.residual
        batch = batch._replace(clean=with_residual(batch.clean, noisy, size))
        if recogniser := self._recogniser_now():
            batch = batch._replace(recognised=recogniser(istft(batch.clean.mT)))
        if self.teacher is None:
            return batch
        taught = _enhance(self.teacher, self.teacher.network, batch, live=False)
        return batch._replace(taught=stft(taught).mT)

    def _backward(self, batch: Batch) -> Tensor:
        """Leave in the worker the gradient of these scenes' share of the loss, and return that."""
        self.worker.zero_grad()
        shares = []
        for start in range(0, len(batch.clean), self.at_once):
            part = Batch(*(each[start : start + self.at_once] for each in batch))
            taught = None if self.teacher is None else part.taught
            live = _LIVE_STEPS[self.step % len(_LIVE_STEPS)]
            speech = _enhance(self.model, self.worker, part, live)
            recogniser = self._recogniser_now()
            misheard = recogniser.distance(speech, part.recognised) if recogniser else 0.0
            # From the waveform, so that the loss sees what a listener would get.
            loss = self.loss(stft(speech).mT, part.clean, taught, misheard)
            share = loss * (len(part.clean) / self.schedule.batch)
            share.backward()
            shares.append(share.detach())
        return torch.stack(shares).sum()

    def _backward_within_memory(self, batch: Batch) -> Tensor:
        while True:
            try:
                return self._backward(batch)
            except (RuntimeError, MemoryError) as error:
                tried = min(self.at_once, len(batch.clean))
                if tried == 1 or not is_out_of_memory(error):
                    raise
            self.at_once = (tried + 1) // 2
            logger.warning("Out of memory: taking each batch in parts of %d", self.at_once)

    def _update(self, batch: Batch) -> float:
        pairs = list(zip(self.model.network.parameters(), self.worker.parameters(), strict=True))
        for master, twin in pairs:
            twin.detach().copy_(master.detach())
        loss, gradients = self._backward_within_memory(batch), []
        for master, twin in pairs:
            master.grad = torch.zeros_like(master) if twin.grad is None else twin.grad.float()
            gradients.append(master.grad)
        self.group.add_up([loss, *gradients])
        if torch.nn.utils.clip_grad_norm_(self.model.parameters(), 1.0).isfinite():
            rate = learning_rate(self.schedule.learning_rate, self.step, self.schedule.steps)
            for optimiser in self.optimisers:
                optimiser.param_groups[0]["lr"] = rate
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
        return table | optimiser_tensors(self.optimisers)

    def restore(self, table: dict[str, Tensor]) -> None:
        self.step, weights = int(table["step"]), under("model.", table)
        self.average.load_state_dict(under("average.", table))
        complete = weights.keys() >= dict(self.model.named_parameters()).keys()
        self.model.load_state_dict(weights)
        if complete:  # Format 1 has fewer layers, so its optimisers start anew.
            restore_optimisers(self.optimisers, table)
