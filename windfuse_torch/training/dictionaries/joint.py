"""`dict=joint`: Algorithm 1's three dictionaries, then all of them through the solver."""

import logging
import statistics
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from itertools import pairwise
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad
from tqdm import tqdm
from tqdm.contrib.logging import logging_redirect_tqdm

from windfuse_torch.audio.finding import find_audio
from windfuse_torch.devices import resolve_device
from windfuse_torch.errors import WindFuseError, check_range
from windfuse_torch.functional.fusion import SPLIT, FusionSettings
from windfuse_torch.functional.spectral import frame_length, power, rumble_bins
from windfuse_torch.reporting.figures import dictionaries_figure, save_figure
from windfuse_torch.storage import DICTIONARIES, Parts, load_parts
from windfuse_torch.training.checkpoints import Checkpoint
from windfuse_torch.training.corpus import Corpus, load_scenes
from windfuse_torch.training.dictionaries.frames import download_libritts, training_frames
from windfuse_torch.training.dictionaries.settings import (
    LIBRITTS,
    AlgorithmSettings,
    DictionarySettings,
)
from windfuse_torch.training.dictionaries.single import run_updates
from windfuse_torch.training.dictionaries.unrolled import RATES, TunedModel, Tuner, TuningSchedule
from windfuse_torch.training.loss import LossWeights

logger = logging.getLogger(__name__)
_ATOMS_PER_BAND = 8
_BINS_PER_BAND = 4  # At least, on average.


@dataclass
class Unrolling:
    steps: int
    rtf_updates: int


@dataclass(kw_only=True)
class JointSettings(Corpus, AlgorithmSettings):
    """conf/dict/joint.yaml explains each, and holds the defaults."""

    init: Any
    noise_atoms: int
    start: dict[str, Any]
    unroll: Unrolling
    schedule: TuningSchedule
    loss: LossWeights
    checkpoint_every: int
    wide_atoms: int = 0

    def first_stage(self, name: str) -> DictionarySettings:
        """Return the settings of Algorithm 1 for one dictionary."""
        shared = {field.name: getattr(self, field.name) for field in fields(AlgorithmSettings)}
        shared |= {"data": None, "atoms": self.atoms if name == "speech" else self.noise_atoms}
        own = dict(self.start[name])
        if name == "contact_noise" and self.contact_noise is not None:
            own["pauses_only"] = False
        elif name == "contact_noise":  # As `data`, so that pauses_only decides.
            shared |= {"data": self.pairs, "pairs": None}
        try:
            return DictionarySettings(**shared | own)
        except TypeError as error:
            raise WindFuseError(f"start.{name}: {error}") from error

    def sources(self) -> list[Any]:
        return []

    def check(self) -> None:
        check_range(self, "noise_atoms unroll.steps unroll.rtf_updates checkpoint_every", 1)
        check_range(self, "schedule.steps schedule.batch", 1)
        check_range(self, "wide_atoms", 0)
        check_range(self, "schedule.seconds", 0.5, 60)
        check_range(self, " ".join(f"schedule.{rate}" for rate in RATES), 0, 1)
        if not any(getattr(self.schedule, rate) for rate in RATES):
            raise WindFuseError("all rates of the schedule are 0, so nothing would be trained")
        check_range(self, " ".join(f"loss.{name}" for name in vars(self.loss)), 0, 100)
        check_range(self, "pair_share", 0, 1)
        for name in DICTIONARIES:
            self.first_stage(name).check()
        if self.noise is not None:
            find_audio(self.noise)
        if self.init is not None:
            if not set(load_parts(self.init, [])[1]) & set(DICTIONARIES):
                raise WindFuseError(f"{self.init}: holds no dictionary to start from")
            speech = load_parts(self.init, DICTIONARIES)[0].dictionaries["speech"]
            if (frame := frame_length(len(speech))) != self.frame:
                raise WindFuseError(f"{self.init}: has frame={frame}, not {self.frame}")


def _in_bands(stage: DictionarySettings, wide: int) -> Tensor:
    """Run Algorithm 1 on narrow bands, each at the same level, and return the complex (F, N) atoms.

    Shrinking the code of a wide atom leaves errors all over the spectrum. Training through the
    solver narrows such atoms only slowly, so it starts from narrow ones. The further `wide`
    atoms span all bands, and fill the holes that narrow ones leave.
    """
    frames = training_frames(stage).to(resolve_device(stage.device))
    level = power(frames).mean().sqrt()
    all_bins = stage.frame // 2 + 1
    lowest = rumble_bins(all_bins)
    count = max(1, min(stage.atoms // _ATOMS_PER_BAND, stage.bins // _BINS_PER_BAND))
    places = torch.linspace(0, 1, count + 1)
    # The lowest bands are half as wide as the highest, and so have more atoms than bins.
    edges = lowest + (stage.bins - lowest) * places * (2 + places) / 3
    shares = map(len, torch.arange(stage.atoms).tensor_split(count))
    bands = list(zip(pairwise(edges.round().int().tolist()), shares, strict=True))
    if wide:
        bands.append(((lowest, stage.bins), wide))
    columns = []
    for (low, high), atoms in bands:
        band = frames[low:high]
        band = band * (level / power(band).mean().sqrt().clamp_min(1e-20))
        *_, last = run_updates(band, replace(stage, atoms=atoms))
        columns.append(pad(last.dictionary, (0, 0, low, all_bins - high)))
    logger.info("%s: %d atoms in %d bands", stage.name, stage.atoms, count)
    return torch.cat(columns, dim=1).cpu()


def _start(settings: JointSettings, checkpoint: Mapping[str, Tensor]) -> Parts:
    if settings.init is not None:
        return load_parts(settings.init, DICTIONARIES)[0]
    if checkpoint:  # It has the values, so only the shapes and the bandwidths matter.
        envelopes = {name: checkpoint[f"model.atoms.{name}.envelope"] for name in DICTIONARIES}
        return Parts({name: each.expand(-1, -1, 2) for name, each in envelopes.items()})
    wide = {"speech": settings.wide_atoms}
    made = {name: _in_bands(settings.first_stage(name), wide.get(name, 0)) for name in DICTIONARIES}
    return Parts({name: torch.view_as_real(atoms) for name, atoms in made.items()})


def train(settings: JointSettings, folder: Path, config: dict[str, Any]) -> None:
    """Write the model to `folder`, with `config`: the settings as the user wrote them."""
    checkpoint, schedule = Checkpoint(folder, settings.name, config), settings.schedule
    if checkpoint.finished():
        return
    if settings.speech is None:
        logger.warning("This is only a demo, on synthetic audio. Pass speech=PATH for real use.")
    if settings.speech == LIBRITTS:
        settings = replace(settings, speech=download_libritts(Path(settings.download_to)))
    tensors, log = checkpoint.load()
    # A sparse code always harms calm speech, so too many calm scenes would drown the windy ones.
    wind_only = settings.noise is None
    scenes = replace(load_scenes(settings), wind_only=wind_only, wind_for_noise=wind_only)
    start = _start(settings, tensors)
    unrolled = (start.settings or FusionSettings()).overridden(
        lam=settings.lam, solver=SPLIT, **vars(settings.unroll)
    )
    model = TunedModel(start, unrolled).to(resolve_device(settings.device))
    tuner, losses = Tuner(model, schedule, settings.loss, settings.seed), []
    if tensors:
        tuner.restore(tensors)
    logger.info("Starting at step %d. To resume, add output=%s", tuner.step, settings.output)
    steps = tqdm(tuner.run(scenes), "joint", schedule.steps, initial=tuner.step, disable=None)
    with logging_redirect_tqdm():
        for loss in steps:
            losses.append(loss)
            if tuner.step == schedule.steps or tuner.step % settings.checkpoint_every == 0:
                means = {key: statistics.fmean(each[key] for each in losses) for key in loss}
                log.append({"step": tuner.step, **means})
                checkpoint.save(tuner.tensors(), log)
                logger.info(", ".join(f"{key} {value:.5g}" for key, value in log[-1].items()))
                losses.clear()
    parts = model.parts()
    atoms = {name: torch.view_as_complex(pairs) for name, pairs in parts.dictionaries.items()}
    save_figure(dictionaries_figure(atoms), folder / f"{settings.name}_atoms.png")
    checkpoint.finish(parts, log, list(log[-1]))
