"""`windfuse train-network`: the network of the `learned` method."""

import logging
import statistics
from collections.abc import Sequence
from dataclasses import fields
from pathlib import Path

import torch
from omegaconf import DictConfig
from torch import Tensor
from tqdm import tqdm
from tqdm.contrib.logging import logging_redirect_tqdm

from windfuse_torch.audio.finding import Source, find_audio
from windfuse_torch.audio.loading import load_clips
from windfuse_torch.cli.launching import (
    Config,
    check_number,
    check_whole,
    job_folder,
    launch,
    plain,
    without_traceback,
)
from windfuse_torch.devices import resolve_device
from windfuse_torch.errors import WindFuseError
from windfuse_torch.evaluation.mixing import SAMPLE_SPEECH
from windfuse_torch.learned.filter import LearnedFilter
from windfuse_torch.reporting.figures import curves_figure, save_figure
from windfuse_torch.reporting.tables import write_csv
from windfuse_torch.simulation.scenes import SceneMaker
from windfuse_torch.storage import Parts, load_network, save_parts
from windfuse_torch.training.checkpoints import Checkpoint
from windfuse_torch.training.loss import LossWeights
from windfuse_torch.training.trainer import NetworkTrainer, Schedule
from windfuse_torch.training.validation import validate

logger = logging.getLogger(__name__)


def check(config: Config) -> None:
    schedule = config["schedule"]
    for group, kind in (("schedule", Schedule), ("loss", LossWeights)):
        for key in config[group].keys() - {field.name for field in fields(kind)}:
            raise WindFuseError(f"unknown setting '{group}.{key}'")
    for key in config["loss"]:
        check_number(config["loss"], key, 0, 100)
    for key in ("steps", "batch"):
        check_whole(schedule, key, 1)
    check_whole(schedule, "seed")
    check_number(schedule, "seconds", 0.5, 60)
    for key in ("learning_rate", "weight_decay"):
        check_number(schedule, key, 0, 100)
    for key in ("channels", "hidden"):
        check_whole(config["network"], key, 1)
    for key, lowest in {"checkpoint_every": 1, "validate_every": 1, "workers": 0}.items():
        check_whole(config, key, lowest)
    if config["threads"] is not None:
        check_whole(config, "threads", 1)
    check_number(config, "pair_share", 0, 1)
    resolve_device(config["device"])
    for key in ("speech", "wind", "pairs", "validation"):
        if config[key] is not None:
            find_audio(config[key])
    if config["init"] is not None:
        load_network(config["init"])


def _clips(source: Source | None, channels: Sequence[int]) -> list[Tensor]:
    return [] if source is None else [clip.squeeze(0) for clip in load_clips(source, channels)]


def train(config: Config, folder: Path) -> Path:
    checkpoint, schedule = Checkpoint(folder, "network", config), Schedule(**config["schedule"])
    if checkpoint.finished():
        logger.info("%s is finished already", checkpoint.model)
        return checkpoint.model
    if config["speech"] is None:
        logger.warning("This is only a demo, on synthetic audio. Pass speech=PATH for real use.")
    scenes = SceneMaker(
        _clips(config["speech"] or SAMPLE_SPEECH, [0]),
        _clips(config["wind"], [0]),
        _clips(config["pairs"], [0, 1]),
        config["pair_share"],
    )
    held_out = _clips(config["validation"], [0, 1])
    torch.manual_seed(schedule.seed)
    network = load_network(config["init"]) if config["init"] else LearnedFilter(**config["network"])
    network.to(resolve_device(config["device"]))
    trainer = NetworkTrainer(network, schedule, LossWeights(**config["loss"]))
    tensors, log = checkpoint.load()
    if tensors:
        trainer.restore(tensors)
    logger.info("Starting at step %d. To resume, add output=%s", trainer.step, config["output"])
    steps, losses = trainer.run(scenes, config["workers"]), []
    with logging_redirect_tqdm():
        for loss in tqdm(steps, "network", schedule.steps, initial=trainer.step, disable=None):
            losses.append(loss)
            last = trainer.step == schedule.steps
            scoring = held_out and (last or trainer.step % config["validate_every"] == 0)
            if last or scoring or trainer.step % config["checkpoint_every"] == 0:
                log.append({"step": trainer.step, "loss": statistics.fmean(losses)})
                if scoring:
                    log[-1] |= validate(trainer.average, held_out, None)
                checkpoint.save(trainer.tensors(), log)
                logger.info(", ".join(f"{key} {value:.5g}" for key, value in log[-1].items()))
                losses.clear()
    write_csv(folder / "network_log.csv", log)
    curves = ["loss", "pesq", "stoi"] if held_out else ["loss"]
    save_figure(curves_figure(log, "step", curves), folder / "network_learning.png")
    save_parts(checkpoint.model, Parts(network=trainer.average), checkpoint.settings)
    checkpoint.path.unlink()
    logger.info("Wrote %s", checkpoint.model)
    return checkpoint.model


def job(config: DictConfig) -> None:
    if config.threads:
        torch.set_num_threads(config.threads)
    with without_traceback():
        train(plain(config), job_folder())


def main(arguments: Sequence[str]) -> int:
    launch("train_network", arguments, job, check)
    return 0
