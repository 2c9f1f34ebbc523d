"""The loss and the optimisers with which the training loop fits the `learned` filter."""

from functools import partial

import torch
from torch import Tensor
from torch.func import functional_call

from windfuse_torch.data import Scenes
from windfuse_torch.dsp.spectral import istft, stft
from windfuse_torch.learned.filter import LearnedFilter, as_complex
from windfuse_torch.nn.loss import SpeechLoss, with_residual
from windfuse_torch.nn.muon import Muon
from windfuse_torch.nn.recogniser import Recogniser
from windfuse_torch.sparse.products import has_native_bfloat16
from windfuse_torch.training.loop import Losses, Trainer
from windfuse_torch.training.network.batches import Batch, Batches, Schedule, Sounds, observe
from windfuse_torch.training.optimisation import (
    ADAM_BETAS,
    Optimisation,
    WeightAverage,
    frozen_copy,
)
from windfuse_torch.training.process_group import ProcessGroup

_LIVE_STEPS = (False, True, False, True, False, True, False)  # These leave the file layers out.


class NetworkLoss:
    """`SpeechLoss` of the filter's output, from the waveform, which is what a listener would get.

    The network and the recogniser compute in bfloat16 on a CPU that has it. They do not on a GPU,
    where torch does not flatten a GRU of that type.
    """

    def __init__(
        self, model: LearnedFilter, loss: SpeechLoss, teacher: LearnedFilter | None = None
    ) -> None:
        self.model = model
        self.device = model.spread.device
        quick = self.device.type == "cpu" and has_native_bfloat16(self.device)
        self.dtype = torch.bfloat16 if quick else torch.float32
        self.loss = loss.to(self.device)
        if loss.recogniser is not None:
            loss.recogniser.encoder.to(self.dtype)
        self.teacher = None if teacher is None else frozen_copy(teacher).to(self.device)

    @torch.no_grad()
    def prepare(self, sounds: Sounds, step: int) -> Batch:
        """Move scenes to the device, and compute the network's inputs and targets there."""
        batch = observe(self.model.tracker, Sounds(*(part.to(self.device) for part in sounds)))
        noisy = as_complex(batch.acoustic[:, :-1])
        target = with_residual(batch.target, noisy, self.loss.weights.residual)
        batch = batch._replace(target=target)
        if recogniser := self._recogniser_at(step):
            batch = batch._replace(target_features=recogniser(istft(target.mT)))
        if self.teacher is not None:
            speech = self._enhance(self.teacher, batch, live=False)
            batch = batch._replace(teacher_output=stft(speech).mT)
        return batch

    def __call__(self, batch: Batch, step: int) -> Losses:
        speech = self._enhance(self.model, batch, _LIVE_STEPS[step % len(_LIVE_STEPS)])
        recogniser = self._recogniser_at(step)
        distance = recogniser.distance(speech, batch.target_features) if recogniser else 0.0
        teacher_output = None if self.teacher is None else batch.teacher_output
        losses = self.loss.from_spectra(stft(speech).mT, batch.target, teacher_output, distance)
        return {"loss": losses.mean()}

    def _recogniser_at(self, step: int) -> Recogniser | None:
        """It costs as much as the network, so it hears every other batch, and no long one."""
        return None if step % 2 else self.loss.recogniser

    def _enhance(self, model: LearnedFilter, batch: Batch, live: bool) -> Tensor:
        """Return the (batch, time) output, which lines up with the targets."""
        size, frames = batch.target.shape[:2]
        features = batch.features.to(self.dtype)
        lengths = None if live else torch.full((size, 1), features.shape[1], device=self.device)
        state = model.initial_state(size)
        # The weights stay in float32, and take their gradients through these copies.
        weights = {name: each.to(self.dtype) for name, each in model.network.named_parameters()}
        gains, _ = functional_call(model.network, weights, (features, state.network, lengths))
        speech, _ = model.filter(gains, batch.acoustic, batch.predictions, state.delay)
        return istft(as_complex(speech.narrow(1, model.lookahead, frames)).mT)


def network_trainer(
    model: LearnedFilter,
    scenes: Scenes,
    schedule: Schedule,
    loss: SpeechLoss,
    teacher: LearnedFilter | None = None,
    workers: int = 0,
    init_share: float = 0.0,
) -> Trainer[LearnedFilter]:
    """Return a trainer with Muon on the hidden matrices and AdamW on the rest.

    Its result is the moving average of the weights, mixed with `init_share` of the first ones.
    """
    model.network.keeps = scenes.maker.keeps
    head = model.network.decode_fine.weight
    matrices = [each for each in model.parameters() if each.ndim == 2 and each is not head]
    others = [each for each in model.parameters() if each.ndim != 2 or each is head]
    optimisers = [
        Muon(matrices, schedule.learning_rate, schedule.weight_decay),
        torch.optim.AdamW(others, schedule.learning_rate, ADAM_BETAS, weight_decay=0),
    ]
    objective = NetworkLoss(model, loss, teacher)
    batches = Batches(scenes, schedule, ProcessGroup.current().places(schedule.batch))
    return Trainer(
        model,
        partial(batches.from_step, workers=workers, prepare=objective.prepare),
        objective,
        Optimisation(optimisers, schedule.steps, schedule.batch),
        WeightAverage(model, init_share),
    )
