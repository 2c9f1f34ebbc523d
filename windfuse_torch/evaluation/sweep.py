"""One job of a sweep: it scores one setting on the same seeded mixtures."""

import json
import logging
import math
import time
from collections.abc import Iterator
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from windfuse_torch import __version__
from windfuse_torch.audio.finding import find_audio
from windfuse_torch.devices import resolve_device
from windfuse_torch.errors import WindFuseError, check_range, one_line
from windfuse_torch.evaluation.metrics import METRICS, Scores, score
from windfuse_torch.evaluation.mixing import (
    SAMPLE_SPEECH,
    Utterance,
    add_wind,
    load_noise,
    load_utterances,
    noise_origin,
)
from windfuse_torch.evaluation.report import JOB_FILE, RESULTS_VERSION
from windfuse_torch.files import write_text
from windfuse_torch.functional.fusion import FusionSettings
from windfuse_torch.functional.spectral import SAMPLE_RATE
from windfuse_torch.model import WindFuse

logger = logging.getLogger(__name__)


@dataclass
class SweepSettings:
    """conf/sweep.yaml explains each, and holds the defaults."""

    method: str | None
    lam: float | None
    eta: float
    solver: str
    steps: int | None
    rtf_updates: int
    precision: str
    model: Any
    data: Any
    noise: Any
    channels: list[int]
    snr: float
    shielding: list[float]
    seconds: float | None
    seed: int
    batch: int
    device: str
    output: str

    def load_model(self) -> WindFuse:
        options = {field.name: getattr(self, field.name) for field in fields(FusionSettings)}
        return WindFuse.from_pretrained(self.model, self.method, **options)

    def check(self) -> None:
        self.load_model()
        check_range(self, "snr", -100, 200)
        check_range(self, "seed", 0)
        check_range(self, "batch", 1)
        check_range(self, "seconds", 0.01)
        for name, pair in (("channels", self.channels), ("shielding", self.shielding)):
            if len(pair) != 2:
                raise WindFuseError(f"{name} must be a list of two numbers, got {pair!r}")
        for source in (self.data, self.noise):
            if source is not None:
                find_audio(source)
        if any(Path(self.output).rglob(JOB_FILE)) or Path(self.output, "results.csv").exists():
            raise WindFuseError(f"{self.output}: holds results already; choose another output")


def evaluate(settings: SweepSettings) -> Iterator[dict[str, Any]]:
    """Yield one row of scores for each utterance."""
    device, seed = resolve_device(settings.device), settings.seed
    model, noise = settings.load_model().to(device), load_noise(settings.noise, settings.channels)
    utterances = load_utterances(
        settings.data or SAMPLE_SPEECH, settings.channels, settings.seconds or math.inf, seed
    )
    for start in range(0, len(utterances), settings.batch):
        batch = utterances[start : start + settings.batch]
        mixtures = [
            add_wind(each.pair, noise, settings.snr, [seed, index], settings.shielding)
            for index, each in enumerate(batch, start)
        ]
        began = time.perf_counter()
        with torch.inference_mode():
            pairs = [(each[0].to(device), each[1].to(device)) for each in mixtures]
            results = [speech.cpu() for speech in model.enhance_batch(pairs)]
        per_sample = (time.perf_counter() - began) / sum(map(len, results))
        for utterance, noisy, speech in zip(batch, mixtures, results, strict=True):
            yield _row(utterance, noisy, speech) | {
                "noise_origin": noise_origin(noise),
                "audio_seconds": len(speech) / SAMPLE_RATE,
                "run_seconds": len(speech) * per_sample,
            }


def _row(utterance: Utterance, noisy: Tensor, speech: Tensor) -> dict[str, Any]:
    clean = utterance.pair[0]
    stages: dict[str, Scores] = {"before": score(clean, noisy[0]), "after": score(clean, speech)}
    # With a folder in front, no name reads as a number, a date or a formula.
    name = Path(utterance.name)
    row: dict[str, Any] = {"file": str(name) if name.is_absolute() else f"./{name.as_posix()}"}
    for metric in METRICS:
        before, after = (each.values[metric] for each in stages.values())
        for stage, value in {"before": before, "after": after, "gain": after - before}.items():
            row[f"{metric}_{stage}"] = None if math.isnan(value) else value
    row["failures"] = "; ".join(
        f"{metric} {stage}: {reason}"
        for stage, scores in stages.items()
        for metric, reason in scores.failures.items()
    )
    return row | {"contact_origin": utterance.contact_origin}


def write_job(settings: SweepSettings, folder: Path, config: dict[str, Any]) -> None:
    """Write the scores, or the error, beside `config`: the settings as the user wrote them."""
    config = config | {"lambda": FusionSettings.lam} if settings.lam is None else config
    record: dict[str, Any] = {"format_version": RESULTS_VERSION, "version": __version__}
    record |= {"config": config, "rows": [], "error": "did not finish"}
    # Written first too, so that a job that is killed still shows in the report.
    write_text(folder / JOB_FILE, json.dumps(record))
    try:
        record |= {"rows": list(evaluate(settings)), "error": None}
    except Exception as error:  # Whatever it is, it must not take the other jobs with it.
        record["error"] = one_line(error)
        logger.error("%s", record["error"], exc_info=not isinstance(error, WindFuseError))
    write_text(folder / JOB_FILE, json.dumps(record, indent=1))
