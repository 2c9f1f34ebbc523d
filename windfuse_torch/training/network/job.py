"""`windfuse train-network`: the settings and the run that make the `learned` method's network."""

from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import torch

from windfuse_torch.data.dataset import LONGEST_SECONDS, SHORTEST_SECONDS
from windfuse_torch.devices import resolve_device
from windfuse_torch.errors import WindFuseError, check_range
from windfuse_torch.learned.filter import LearnedFilter
from windfuse_torch.nn.loss import LossWeights, SpeechLoss
from windfuse_torch.storage import Parts, load_network, save_parts
from windfuse_torch.training.checkpoints import Checkpoint
from windfuse_torch.training.network.batches import ROUND, Schedule
from windfuse_torch.training.network.trainer import network_trainer
from windfuse_torch.training.network.validation import validate
from windfuse_torch.training.process_group import ProcessGroup
from windfuse_torch.training.scene_settings import SceneSettings, check_loss


@dataclass
class NetworkSize:
    """The arguments of `LearnedFilter`."""

    channels: int
    hidden: int
    lookahead: int
    backward: int


@dataclass(kw_only=True)
class NetworkSettings(SceneSettings):
    """conf/train_network.yaml explains each, and holds the defaults."""

    rooms: Any
    keep: str
    sudden_share: float
    init: Any
    init_share: float
    teacher: Any
    network: NetworkSize
    schedule: Schedule
    loss: LossWeights
    workers: int
    threads: int | None

    def check(self) -> None:
        check_range(self, "network.channels network.hidden schedule.steps schedule.batch", 1)
        check_range(self, "schedule.echo threads", 1)
        check_range(self, "schedule.seed workers network.backward", 0)
        check_range(self, "schedule.seconds", SHORTEST_SECONDS, LONGEST_SECONDS)
        check_range(self, "schedule.learning_rate schedule.weight_decay", 0, 100)
        check_loss(self)
        check_range(self, "init_share network.lookahead sudden_share", 0, 1)
        if self.keep not in ("voices", "background"):
            raise WindFuseError(f"keep must be voices or background, got {self.keep!r}")
        if self.init_share and self.init is None:
            raise WindFuseError("init_share needs init, a model to start from")
        if self.schedule.batch < (size := ProcessGroup.current().size):
            raise WindFuseError(
                f"schedule.batch counts the scenes of all {size} processes, "
                f"and must give each one; got {self.schedule.batch}"
            )
        super().check()
        for model in (self.init, self.teacher):
            if model is not None:
                load_network(model)

    def sources(self) -> list[Any]:
        return super().sources() + ([] if self.rooms is None else [self.rooms])

    def unused(self) -> dict[str, str]:
        reasons = super().unused()
        if self.init is not None:
            held = load_network(self.init).size
            for key, value in vars(self.network).items():
                if held.get(key, value) != value:
                    reasons[f"network.{key}"] = f"init={self.init} has {key}={held[key]}"
        if self.teacher is None:
            reasons["loss.teacher"] = "no teacher is given"
        elif not self.loss.teacher:
            reasons["teacher"] = "loss.teacher is 0"
        if self.schedule.echo > 1 and self.schedule.steps <= ROUND:
            reasons["schedule.echo"] = f"scenes are used again only after {ROUND} steps"
        return reasons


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
    checkpoint = Checkpoint(folder, "network", config)
    group = ProcessGroup.current()
    if group.broadcast(group.is_main and checkpoint.finished()):
        return
    if settings.threads:
        torch.set_num_threads(settings.threads)
    seed = settings.schedule.seed
    keep = None if settings.keep == "voices" else settings.keep  # None teaches "wearer" too.
    scenes = settings.load_scenes(seed, rooms=settings.rooms, keep=keep)
    scenes.maker = replace(scenes.maker, sudden_share=settings.sudden_share)
    held_out = settings.load_validation()
    torch.manual_seed(seed)
    trainer = network_trainer(
        _starting_network(settings).to(resolve_device(settings.device)),
        scenes,
        settings.schedule,
        SpeechLoss.from_weights(settings.loss),
        load_network(settings.teacher) if settings.teacher else None,
        settings.workers,
        settings.init_share,
    )
    scoring = partial(validate, pairs=held_out) if held_out else None
    log = trainer.fit(checkpoint, settings.checkpoint_every, scoring, settings.validate_every)
    if group.is_main:
        trainer.result.network.keeps = scenes.maker.keeps  # An older checkpoint only guesses them.
        checkpoint.finish(log, save_parts, Parts(network=trainer.result))
