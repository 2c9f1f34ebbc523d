"""Trains one dictionary by Algorithm 1, with checkpoints, a log and figures."""

import logging
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from windfuse_torch.devices import resolve_device
from windfuse_torch.fusion.alternation import FusionSettings
from windfuse_torch.reporting.figures import dictionaries_figure, save_figure
from windfuse_torch.sparse.dictionary_learning import DictionaryUpdate, learn_dictionary
from windfuse_torch.storage import Parts, save_parts
from windfuse_torch.training.checkpoints import Checkpoint
from windfuse_torch.training.dictionaries.frames import training_frames
from windfuse_torch.training.dictionaries.settings import DictionarySettings
from windfuse_torch.training.progress import show_progress

logger = logging.getLogger(__name__)


def run_updates(
    frames: Tensor, settings: DictionarySettings, resume: DictionaryUpdate | None = None
) -> Iterator[DictionaryUpdate]:
    """Run Algorithm 1 on complex (F, T) frames, and yield the result of each remaining update."""
    return learn_dictionary(
        frames,
        settings.atoms,
        FusionSettings().lam if settings.lam is None else settings.lam,
        updates=settings.updates,
        solver=settings.solver,
        steps=settings.steps,
        precision=settings.precision,
        seed=settings.seed,
        resume=resume,
    )


def train(settings: DictionarySettings, folder: Path, config: dict[str, Any]) -> None:
    """Write the model to `folder`, with `config`: the settings as the user wrote them."""
    name = settings.name
    checkpoint = Checkpoint(folder, name, config)
    if checkpoint.finished():
        return
    if settings.source is None:
        logger.warning("This is only a demo, on synthetic audio. Pass data=PATH for real use.")
    tensors, log = checkpoint.load()
    resume = None
    if log:
        dictionary = torch.view_as_complex(tensors["dictionary"])
        resume = DictionaryUpdate(len(log), dictionary, log[-1]["cost"], log[-1]["density"])
        logger.info("Resuming after update %d", len(log))
    frames = training_frames(settings).to(resolve_device(settings.device))
    logger.info("%s: %d frames. To resume, add output=%s", name, frames.shape[1], settings.output)
    with show_progress(folder, name, len(log), settings.updates) as progress:
        for latest in run_updates(frames, settings, resume):
            dictionary = latest.dictionary
            values = {"cost": latest.cost, "density": latest.density}
            progress.advance(latest.number, values)
            log.append({"update": latest.number, **values})
            checkpoint.save({"dictionary": torch.view_as_real(dictionary)}, log)
            logger.info(
                "update %d: cost %.4f per frame, %.1f %% of codes not zero",
                *(latest.number, latest.cost, 100 * latest.density),
            )
    dictionary = pad(dictionary, (0, 0, 0, settings.frame // 2 + 1 - len(frames)))
    save_figure(dictionaries_figure({name: dictionary}), folder / f"{name}_atoms.png")
    parts = Parts({name: torch.view_as_real(dictionary)})
    if name == "speech" and settings.lam is not None:
        parts.settings = FusionSettings(lam=settings.lam)
        logger.info("This model enhances with lambda=%g too", settings.lam)
    checkpoint.finish(log, save_parts, parts)
