"""Trains the network of the `learned` method, with checkpoints, validation and a log."""

import logging
import statistics
from collections import deque
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch
from tqdm import tqdm
from tqdm.contrib.logging import logging_redirect_tqdm

from windfuse_torch.devices import resolve_device
from windfuse_torch.errors import WindFuseError, check_range
from windfuse_torch.learned.filter import LearnedFilter
from windfuse_torch.storage import Parts, load_network
from windfuse_torch.training.checkpoints import Checkpoint
from windfuse_torch.training.corpus import Corpus, load_scenes, training_clips
from windfuse_torch.training.loss import LossWeights
from windfuse_torch.training.network.batches import Schedule
from windfuse_torch.training.network.trainer import NetworkTrainer
from windfuse_torch.training.network.validation import validate
from windfuse_torch.training.process_group import ProcessGroup

logger = logging.getLogger(__name__)


@dataclass
class NetworkSize:
    channels: int
    hidden: int
    lookahead: int
    backward: int


@dataclass
class NetworkSettings(Corpus):
    """conf/train_network.yaml explains each, and holds the defaults."""

    rooms: Any
    validation: Any
    keep: str
    init: Any
    init_share: float
    teacher: Any
    network: NetworkSize
    schedule: Schedule
    loss: LossWeights
    checkpoint_every: int
    validate_every: int
    workers: int
    threads: int | None
    device: str
    output: str

    def check(self) -> None:
        check_range(self, "network.channels network.hidden schedule.steps schedule.batch", 1)
        check_range(self, "schedule.echo checkpoint_every validate_every threads", 1)
        check_range(self, "schedule.seed workers network.backward", 0)
        check_range(self, "schedule.seconds", 0.5, 60)
        check_range(self, "schedule.learning_rate schedule.weight_decay", 0, 100)
        check_range(self, " ".join(f"loss.{name}" for name in vars(self.loss)), 0, 100)
        check_range(self, "init_share network.lookahead", 0, 1)
        if self.keep not in ("voices", "background"):
            raise WindFuseError(f"keep must be voices or background, got {self.keep!r}")
        if self.init_share and self.init is None:
            raise WindFuseError("init_share needs init, a model to start from")
        if self.schedule.batch < (size := ProcessGroup.current().size):
            raise WindFuseError(
                f"schedule.batch counts the scenes of all {size} processes, "
                f"and must give each one; got {self.schedule.batch}"
            )
        self.check_corpus(self.rooms, self.validation)
        for model in (self.init, self.teacher):
            if model is not None:
                load_network(model)


def _starting_network(settings: NetworkSettings) -> LearnedFilter:
    """The size of `init` holds, but one that is causal can gain the layers for files."""
    if not settings.init:
        return LearnedFilter(**vars(settings.network))
    given = load_network(settings.init)
    network = LearnedFilter(**{"backward": settings.network.backward} | given.size)
    network.load_state_dict(given.state_dict())
    return network


def train(settings: NetworkSettings, folder: Path, config: dict[str, Any]) -> None:
    """Write the model to `folder`, with `config`: the settings as the user wrote them."""
    checkpoint, schedule = Checkpoint(folder, "network", config), settings.schedule
    group = ProcessGroup.current()
    if group.leaders(group.leads and checkpoint.finished()):
        return
    if settings.threads:
        torch.set_num_threads(settings.threads)
    if settings.speech is None:
        logger.warning("This is only a demo, on synthetic audio. Pass speech=PATH for real use.")
    scenes = replace(
        load_scenes(settings),
        rooms=training_clips(settings.rooms, [0]),
        keep=None if settings.keep == "voices" else settings.keep,
    )
    held_out = training_clips(settings.validation, [0, 1])
    torch.manual_seed(schedule.seed)
    network = _starting_network(settings).to(resolve_device(settings.device))
    teacher = load_network(settings.teacher) if settings.teacher else None
    trainer = NetworkTrainer(network, schedule, settings.loss, teacher, group)
    start = [weight.detach().clone() for weight in network.parameters()]
    tensors, log = group.leaders(checkpoint.load() if group.leads else ({}, []))
    if tensors:
        trainer.restore(tensors)
    logger.info("Starting at step %d. To resume, add output=%s", trainer.step, settings.output)
    steps, losses = trainer.run(scenes, settings.workers), []
    if not group.leads:
        deque(steps, maxlen=0)
        return
    with logging_redirect_tqdm():
        for loss in tqdm(steps, "network", schedule.steps, initial=trainer.step, disable=None):
            losses.append(loss)
            last = trainer.step == schedule.steps
            if last:
                for weight, first in zip(trainer.average.parameters(), start, strict=True):
                    weight.lerp_(first, settings.init_share)
            scoring = held_out and (last or trainer.step % settings.validate_every == 0)
            if last or scoring or trainer.step % settings.checkpoint_every == 0:
                log.append({"step": trainer.step, "loss": statistics.fmean(losses)})
                if scoring:
                    log[-1] |= validate(trainer.average, held_out, None)
                checkpoint.save(trainer.tensors(), log)
                logger.info(", ".join(f"{key} {value:.5g}" for key, value in log[-1].items()))
                losses.clear()
    curves = ["step", "loss", "pesq", "stoi"] if held_out else ["step", "loss"]
    checkpoint.finish(Parts(network=trainer.average), log, curves)
