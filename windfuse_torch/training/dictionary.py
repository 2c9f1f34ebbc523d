"""`windfuse train`: one dictionary per job."""

import logging
from collections.abc import Sequence
from pathlib import Path

import torch
from omegaconf import DictConfig
from torch.nn.functional import pad
from tqdm import tqdm
from tqdm.contrib.logging import logging_redirect_tqdm

from windfuse_torch.audio.finding import find_audio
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
from windfuse_torch.functional.coding import check_lambda
from windfuse_torch.functional.dictionary_learning import DictionaryUpdate, learn_dictionary
from windfuse_torch.functional.products import check_precision
from windfuse_torch.functional.solvers import solver_named
from windfuse_torch.functional.spectral import BINS, SAMPLE_RATE
from windfuse_torch.reporting.figures import atoms_figure, curves_figure, save_figure
from windfuse_torch.reporting.tables import write_csv
from windfuse_torch.storage import DICTIONARIES, Parts, save_parts
from windfuse_torch.training.checkpoints import Checkpoint
from windfuse_torch.training.frames import LIBRITTS, training_frames

logger = logging.getLogger(__name__)


def check(config: Config) -> None:
    if config["name"] not in DICTIONARIES:
        raise WindFuseError(f"name must be one of {', '.join(DICTIONARIES)}")
    for key, lowest in {"atoms": 1, "updates": 1, "channel": 0, "seed": 0}.items():
        check_whole(config, key, lowest)
    check_number(config, "level", 1e-4, 100)
    check_number(config, "bandwidth", 250, SAMPLE_RATE // 2)
    if config["steps"] is not None:
        check_whole(config, "steps", 1)
    if config["minutes"] is not None:
        check_number(config, "minutes", 0.001)
    if "simulated_minutes" in config:
        check_number(config, "simulated_minutes", 0, 600)
    if config["lambda"] is not None:
        check_lambda(config["lambda"])
    solver_named(config["solver"])
    check_precision(config["precision"])
    resolve_device(config["device"])
    for source in (config["data"], config.get("leak")):
        if source not in (None, LIBRITTS):
            find_audio(source)


def train(config: Config, folder: Path) -> Path:
    name = config["name"]
    checkpoint = Checkpoint(folder, name, config)
    if checkpoint.finished():
        logger.info("%s is finished already", checkpoint.model)
        return checkpoint.model
    if config["data"] is None:
        logger.warning("This is only a demo, on synthetic audio. Pass data=PATH for real use.")
    tensors, log = checkpoint.load()
    latest = None
    if log:
        dictionary = torch.view_as_complex(tensors["dictionary"])
        latest = DictionaryUpdate(len(log), dictionary, log[-1]["cost"], log[-1]["density"])
        logger.info("Resuming after update %d", len(log))
    frames = training_frames(config).to(resolve_device(config["device"]))
    logger.info("%s: %d frames. To resume, add output=%s", name, frames.shape[1], config["output"])
    updates = learn_dictionary(
        frames,
        config["atoms"],
        BINS**-0.5 if config["lambda"] is None else config["lambda"],
        resume=latest,
        **{key: config[key] for key in ("updates", "solver", "steps", "precision", "seed")},
    )
    with logging_redirect_tqdm():
        for latest in tqdm(updates, name, config["updates"], initial=len(log), disable=None):
            log.append({"update": latest.number, "cost": latest.cost, "density": latest.density})
            checkpoint.save({"dictionary": torch.view_as_real(latest.dictionary)}, log)
            logger.info(
                "update %d: cost %.4f per frame, %.1f %% of codes not zero",
                *(latest.number, latest.cost, 100 * latest.density),
            )
    assert latest is not None
    dictionary = pad(latest.dictionary, (0, 0, 0, BINS - len(frames)))
    write_csv(folder / f"{name}_log.csv", log)
    save_figure(curves_figure(log, "update", ["cost", "density"]), folder / f"{name}_learning.png")
    save_figure(atoms_figure(dictionary), folder / f"{name}_atoms.png")
    save_parts(checkpoint.model, Parts({name: torch.view_as_real(dictionary)}), checkpoint.settings)
    checkpoint.path.unlink()
    logger.info("Wrote %s", checkpoint.model)
    return checkpoint.model


def job(config: DictConfig) -> None:
    with without_traceback():
        train(plain(config), job_folder())


def main(arguments: Sequence[str]) -> int:
    launch("train", arguments, job, check)
    return 0
