"""`windfuse sweep`: each job scores one setting on the same seeded mixtures."""

import json
import logging
import math
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import torch
from omegaconf import DictConfig
from torch import Tensor

from windfuse_torch import __version__
from windfuse_torch.audio.finding import find_audio
from windfuse_torch.cli.launching import (
    Config,
    check_number,
    check_whole,
    job_folder,
    launch,
    plain,
)
from windfuse_torch.devices import resolve_device
from windfuse_torch.errors import WindFuseError, one_line
from windfuse_torch.evaluation.metrics import METRICS, Scores, score
from windfuse_torch.evaluation.mixing import (
    SAMPLE_SPEECH,
    Utterance,
    add_wind,
    load_noise,
    load_utterances,
    noise_origin,
)
from windfuse_torch.evaluation.report import JOB_FILE, RESULTS_VERSION, build_report
from windfuse_torch.files import write_text
from windfuse_torch.functional.fusion import FusionSettings
from windfuse_torch.functional.spectral import SAMPLE_RATE
from windfuse_torch.model import WindFuse

logger = logging.getLogger(__name__)


def _model(config: Config) -> WindFuse:
    options = {key: config[key] for key in ("eta", "solver", "steps", "rtf_updates", "precision")}
    return WindFuse.from_pretrained(
        config["model"], config["method"], lam=config["lambda"], **options
    )


def check(config: Config) -> None:
    _model(config)
    resolve_device(config["device"])
    check_number(config, "snr", -100, 200)
    check_whole(config, "seed")
    check_whole(config, "batch", 1)
    if config["seconds"] is not None:
        check_number(config, "seconds", 0.01)
    for key, kind in (("channels", int), ("shielding", int | float)):
        pair = config[key]
        if not (
            isinstance(pair, list) and len(pair) == 2 and all(isinstance(x, kind) for x in pair)
        ):
            raise WindFuseError(f"{key} must be a list of two numbers, got {pair!r}")
    for source in (config["data"], config["noise"]):
        if source is not None:
            find_audio(source)
    output = Path(config["output"]).expanduser()
    if next(output.rglob(JOB_FILE), None) or (output / "results.csv").exists():
        raise WindFuseError(f"{output}: holds results already; choose another output")


def evaluate(config: Config) -> Iterator[dict[str, Any]]:
    """Yield one row of scores for each utterance."""
    device, seed = resolve_device(config["device"]), config["seed"]
    model, noise = _model(config).to(device), load_noise(config["noise"], config["channels"])
    utterances = load_utterances(
        config["data"] or SAMPLE_SPEECH, config["channels"], config["seconds"] or math.inf, seed
    )
    for start in range(0, len(utterances), config["batch"]):
        batch = utterances[start : start + config["batch"]]
        mixtures = [
            add_wind(each.pair, noise, config["snr"], [seed, index], config["shielding"])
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


def job(settings: DictConfig) -> None:
    config = plain(settings)
    if config["lambda"] is None:
        config["lambda"] = FusionSettings.lam
    record: dict[str, Any] = {"format_version": RESULTS_VERSION, "version": __version__}
    record |= {"config": config, "rows": [], "error": "did not finish"}
    # Written first too, so that a job that is killed still shows in the report.
    write_text(job_folder() / JOB_FILE, json.dumps(record))
    try:
        record |= {"rows": list(evaluate(config)), "error": None}
    except Exception as error:  # Whatever it is, it must not take the other jobs with it.
        record["error"] = one_line(error)
        logger.error("%s", record["error"], exc_info=not isinstance(error, WindFuseError))
    write_text(job_folder() / JOB_FILE, json.dumps(record, indent=1))


def main(arguments: Sequence[str]) -> int:
    output = launch("sweep", arguments, job, check)
    return 0 if output is None else build_report(output).show()
