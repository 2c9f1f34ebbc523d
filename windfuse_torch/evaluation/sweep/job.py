"""One job of a sweep: it scores one system and setting on the seeded mixtures."""

import logging
import math
import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from windfuse_torch.audio.encodings import Encoding
from windfuse_torch.audio.writing import write_audio
from windfuse_torch.data.transcripts import texts_by_name
from windfuse_torch.devices import resolve_device
from windfuse_torch.dsp.spectral import SAMPLE_RATE
from windfuse_torch.errors import WindFuseError, one_line
from windfuse_torch.evaluation.intervals import objective_value
from windfuse_torch.evaluation.mixtures.mixer import Mixer, Mixture
from windfuse_torch.evaluation.report.summary import improvements
from windfuse_torch.evaluation.results import (
    JOB_FILE,
    SAVED_FOLDERS,
    Row,
    excerpt,
    new_job,
    spread,
    write_job_file,
    write_sounds,
)
from windfuse_torch.evaluation.scoring.provenance import corpus_hash, file_hash
from windfuse_torch.evaluation.scoring.scorer import NOISY_SCORES, Clip, Scorer
from windfuse_torch.evaluation.sweep.ignored import ignored_keys
from windfuse_torch.evaluation.sweep.resuming import check_hashes, finished_job, unfinished_job
from windfuse_torch.evaluation.sweep.settings import SOURCES, SweepSettings
from windfuse_torch.evaluation.sweep.systems import load_system, method_files
from windfuse_torch.evaluation.users_code import PluginError, source_file
from windfuse_torch.metrics.scores import FLOORS
from windfuse_torch.migrations import sweep_job
from windfuse_torch.storage import fusion_settings

logger = logging.getLogger(__name__)
# Unscaled floats, so that another system gets exactly what ours did, even above full scale.
_SAVED_ENCODING = Encoding("WAV", "FLOAT")


def write_job(settings: SweepSettings, folder: Path, config: dict[str, Any]) -> float | None:
    """Write the scores, or the error, unless the job has finished before.

    Args:
        config: the settings as the user wrote them

    Returns:
        The mean of the `objective`, or None if there is none or the job failed.
    """
    job = finished_job(folder, resolved_config(settings, config))
    if job is None or not settings.is_repeatable:
        job = _run(settings, folder, config)
    else:
        with suppress(PluginError):  # Its scores stand, even if its module no longer loads.
            check_hashes(folder, job.get("hashes", {}), _hashes(settings))
        logger.info("%s is finished already", folder)
    if job["error"]:
        return None
    rows = sweep_job(job, FLOORS)["rows"]
    logger.info("%s", improvements(rows))
    value = objective_value(rows, settings.objective) if settings.objective else math.nan
    return None if math.isnan(value) else value  # Hydra's Optuna sweeper crashes on a NaN.


def resolved_config(settings: SweepSettings, config: dict[str, Any]) -> dict[str, Any]:
    """Return `config` with the settings in effect, where the model chose them."""
    used = asdict(fusion_settings(settings.model, **settings.solver_options()))
    used["lambda"] = used.pop("lam")
    used["keep"] = settings.keep_in_effect()
    return stored_config(config) | {key: value for key, value in used.items() if key in config}


def stored_config(config: dict[str, Any]) -> dict[str, Any]:
    """Return `config` with each option under its own key, such as "options.share".

    Its `mixtures` says what the noise was drawn by, so that a report pairs only like with like.
    """
    options = {f"options.{name}": value for name, value in config.get("options", {}).items()}
    plain = {key: value for key, value in config.items() if key != "options"}
    return plain | {"mixtures": "name"} | options


def _run(settings: SweepSettings, folder: Path, config: dict[str, Any]) -> Row:
    job = new_job(resolved_config(settings, config))
    earlier = unfinished_job(folder, job["config"])
    write_job_file(folder, job)  # So that a job that is killed still shows in the report.
    try:
        job["hashes"] = _hashes(settings)
        job["ignored"] = ignored_keys(settings)
        scorer = _scorer(settings)
        job["versions"] = scorer.versions
        same = all(earlier.get(key) == job[key] for key in ("version", "versions", "hashes"))
        if same and settings.is_repeatable:
            job["rows"] = earlier["rows"]
        _add_rows(settings, folder, scorer, job["rows"])
        job["error"] = None
    except Exception as error:  # Whatever it is, it must not take the other jobs with it.
        job["error"] = one_line(error)
        if job["rows"]:
            job["error"] += f" ({len(job['rows'])} finished rows are kept in {JOB_FILE})"
        logger.error("%s", job["error"], exc_info=not isinstance(error, WindFuseError))
    finally:
        write_job_file(folder, job)
    return job


def _scorer(settings: SweepSettings) -> Scorer:
    corpus = settings.corpus("data")
    return Scorer(
        Path(settings.output, NOISY_SCORES),
        corpus,
        settings.chosen_metrics(corpus),
        settings.recogniser(corpus),
        settings.language,
        texts_by_name(settings.transcripts, corpus),
        str(resolve_device(settings.device)),
        settings.workers,
        settings.channels[0] or 0,
    )


def _add_rows(settings: SweepSettings, folder: Path, scorer: Scorer, rows: list[Row]) -> None:
    """Enhance and score the utterances after those in `rows`, and append each row as it comes."""
    count = len(scorer.corpus)
    first = len(rows)
    examples = spread(count, settings.examples)
    excerpts: dict[int, np.ndarray] = {}

    def clips() -> Iterator[Clip]:
        for number, (mixture, speech, facts) in enumerate(evaluate(settings, first), first):
            noisy = mixture.noisy[0]
            if number in examples:
                excerpts[number] = excerpt(noisy, speech, mixture.reference)
            if settings.save:
                _save(folder, mixture, speech, settings.use_contact)
            yield Clip(mixture.utterance.entry, mixture.reference, noisy, speech, facts)

    try:
        for row in scorer.rows(clips(), count - first, settings.batch):
            rows.append(row)
    finally:
        if excerpts:
            write_sounds(folder, excerpts, keep_rows=first)


def evaluate(settings: SweepSettings, first: int = 0) -> Iterator[tuple[Mixture, Tensor, Row]]:
    """Yield each mixture from the `first` on, its enhanced (time,) speech, and its other columns.

    Only one batch of utterances is in memory at a time.
    """
    system = load_system(settings, resolve_device(settings.device))
    mixer = Mixer(settings)
    corpus = settings.corpus("data")
    for start in range(first, len(corpus), settings.batch):
        mixtures = [mixer(entry) for entry in corpus[start : start + settings.batch]]
        began = time.perf_counter()
        results = system(mixtures)
        seconds_per_sample = (time.perf_counter() - began) / sum(map(len, results))
        for mixture, speech in zip(mixtures, results, strict=True):
            times = {
                "audio_seconds": len(speech) / SAMPLE_RATE,
                "run_seconds": len(speech) * seconds_per_sample,
            }
            yield mixture, speech, mixer.origins(mixture.utterance) | times


def _hashes(settings: SweepSettings) -> dict[str, Any]:
    corpora = {key: settings.corpus(key) for key in SOURCES}
    hashes: dict[str, Any] = {key: corpus_hash(each) for key, each in corpora.items() if each}
    if settings.transcripts:
        hashes["transcripts"] = file_hash(Path(settings.transcripts).expanduser())
    if not settings.is_plugin:
        hashes["model"] = {name: file_hash(path) for name, path in method_files(settings).items()}
    if settings.users_code:
        files = (file for each in settings.users_code for file in source_file(each).items())
        hashes["code"] = {name: file_hash(path) for name, path in files}
    return hashes


def _save(folder: Path, mixture: Mixture, speech: Tensor, with_contact: bool) -> None:
    noisy = mixture.noisy if with_contact else torch.cat([mixture.noisy[:1], mixture.noisy[2:]])
    sounds = noisy, mixture.reference[None], speech[None]
    for name, sound in zip(SAVED_FOLDERS, sounds, strict=True):
        path = folder / name / f"{mixture.utterance.entry.name}.wav"
        write_audio(
            path, [sound], SAMPLE_RATE, _SAVED_ENCODING, overwrite=True, channels=len(sound)
        )
