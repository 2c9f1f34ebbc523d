"""`dict=joint`: Algorithm 1's three dictionaries, then all of them through the solver."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from itertools import pairwise
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from windfuse_torch.data.dataset import LONGEST_SECONDS, SHORTEST_SECONDS
from windfuse_torch.devices import resolve_device
from windfuse_torch.dsp.spectral import frame_length, power, rumble_bins
from windfuse_torch.errors import WindFuseError, check_range
from windfuse_torch.fusion.alternation import SPLIT, FusionSettings
from windfuse_torch.migrations import layer_weights
from windfuse_torch.model import WindFuse
from windfuse_torch.nn.loss import LossWeights, SpeechLoss
from windfuse_torch.reporting.figures import dictionaries_figure, save_figure
from windfuse_torch.storage import DICTIONARIES, Parts, load_parts, save_parts
from windfuse_torch.training.checkpoints import Checkpoint, with_prefix
from windfuse_torch.training.dictionaries.frames import download_libritts, training_frames
from windfuse_torch.training.dictionaries.settings import (
    LIBRITTS,
    AlgorithmSettings,
    DictionarySettings,
)
from windfuse_torch.training.dictionaries.single import run_updates
from windfuse_torch.training.dictionaries.unrolled import (
    RATES,
    TunedModel,
    TuningSchedule,
    joint_trainer,
)
from windfuse_torch.training.scene_settings import SceneSettings, check_loss
from windfuse_torch.training.validation import score_in_wind

logger = logging.getLogger(__name__)
_ATOMS_PER_BAND = 8
_BINS_PER_BAND = 4  # At least, on average.
_FIRST_STAGE_KEYS = (
    "atoms wide_atoms noise_atoms contact_noise minutes updates solver steps precision start"
).split()


@dataclass
class Unrolling:
    """The counts of the solver that the model is trained for."""

    steps: int
    rtf_updates: int


@dataclass(kw_only=True)
class JointSettings(SceneSettings, AlgorithmSettings):
    """conf/dict/joint.yaml explains each, and holds the defaults."""

    init: Any
    noise_atoms: int
    start: dict[str, Any]
    unroll: Unrolling
    schedule: TuningSchedule
    loss: LossWeights
    wide_atoms: int

    def first_stage(self, name: str) -> DictionarySettings:
        """Return the settings of Algorithm 1 for one dictionary."""
        shared = {field.name: getattr(self, field.name) for field in fields(AlgorithmSettings)}
        shared |= {"data": None, "atoms": self.atoms if name == "speech" else self.noise_atoms}
        own = dict(self.start[name])
        if name == "contact_noise" and self.contact_noise is not None:
            own |= {"pauses_only": False, "contact": None}
        elif name == "contact_noise":  # As `data`, so that pauses_only decides.
            shared |= {"data": self.pairs, "pairs": None}
        try:
            return DictionarySettings(**shared | own)
        except TypeError as error:
            raise WindFuseError(f"start.{name}: {error}") from error

    def sources(self) -> list[Any]:
        named = [*super().sources(), self.contact_noise]
        return [source for source in named if source not in (None, LIBRITTS)]

    def unused(self) -> dict[str, str]:
        reasons = super().unused() | {"loss.teacher": "only the network has a teacher"}
        if self.data != self.speech:
            reasons["data"] = "speech takes its place"
        if self.speech == LIBRITTS:
            reasons.pop("exclude", None)  # Its files may not be there yet.
        else:
            reasons["download_to"] = "only speech=libritts is downloaded"
        if self.init is not None:
            return reasons | dict.fromkeys(_FIRST_STAGE_KEYS, "init takes the place of Algorithm 1")
        if self.contact_noise is None:
            reasons.pop("pairs", None)  # Their pauses still give the first contact noise.
        for name in DICTIONARIES:
            stage = self.first_stage(name).unused()
            own = stage.keys() & self.start[name].keys()
            reasons |= {f"start.{name}.{key}": stage[key] for key in own}
            if "precision" in stage:
                reasons["precision"] = stage["precision"]
        return reasons

    def check(self) -> None:
        check_range(self, "noise_atoms unroll.steps unroll.rtf_updates", 1)
        check_range(self, "schedule.steps schedule.batch", 1)
        check_range(self, "wide_atoms", 0)
        check_range(self, "schedule.seconds", SHORTEST_SECONDS, LONGEST_SECONDS)
        check_range(self, " ".join(f"schedule.{rate}" for rate in RATES), 0, 1)
        if not any(getattr(self.schedule, rate) for rate in RATES):
            raise WindFuseError("all rates of the schedule are 0, so nothing would be trained")
        check_loss(self)
        super().check()
        for name in DICTIONARIES:
            self.first_stage(name).check()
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
    """Return the dictionaries that training through the solver starts from."""
    if settings.init is not None:
        return load_parts(settings.init, DICTIONARIES)[0]
    if checkpoint:  # It has the values, so only the shapes and the bandwidths matter.
        weights = layer_weights(with_prefix("model.", checkpoint))
        envelopes = {x: weights[f"fusion.atoms.constraints.{x}.envelope"] for x in DICTIONARIES}
        return Parts({name: each.expand(-1, -1, 2) for name, each in envelopes.items()})
    wide = {"speech": settings.wide_atoms}
    made = {name: _in_bands(settings.first_stage(name), wide.get(name, 0)) for name in DICTIONARIES}
    return Parts({name: torch.view_as_real(atoms) for name, atoms in made.items()})


def train(settings: JointSettings, folder: Path, config: dict[str, Any]) -> None:
    """Write the model to `folder`, with `config`: the settings as the user wrote them."""
    checkpoint = Checkpoint(folder, settings.name, config)
    if checkpoint.finished():
        return
    if settings.speech == LIBRITTS:
        settings = replace(settings, speech=download_libritts(Path(settings.download_to)))
    stored, _ = checkpoint.load()
    scenes = settings.load_scenes(settings.seed)
    if settings.noise is None:
        # A sparse code always harms calm speech, so many calm scenes would drown the windy ones.
        scenes.maker = replace(scenes.maker, wind_only=True, wind_for_noise=True)
    held_out = settings.load_validation()
    start = _start(settings, stored)
    unrolled = (start.settings or FusionSettings()).overridden(
        lam=settings.lam, solver=SPLIT, **vars(settings.unroll)
    )
    device = resolve_device(settings.device)
    model = TunedModel(start, unrolled, settings.schedule.pricing_rate > 0).to(device)
    loss = SpeechLoss.from_weights(settings.loss)
    trainer = joint_trainer(model, scenes, settings.schedule, loss)

    def validate(trained: TunedModel) -> dict[str, float]:
        return score_in_wind(WindFuse(trained.parts(), "wiener"), device, held_out)

    scoring = validate if held_out else None
    log = trainer.fit(checkpoint, settings.checkpoint_every, scoring, settings.validate_every)
    parts = model.parts()
    atoms = {name: torch.view_as_complex(pairs) for name, pairs in parts.dictionaries.items()}
    save_figure(dictionaries_figure(atoms), folder / f"{settings.name}_atoms.png")
    checkpoint.finish(log, save_parts, parts)
