"""What a job of a sweep leaves in its folder: its scores, and a few sounds to listen to."""

import json
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from windfuse_torch import __version__
from windfuse_torch.dsp.spectral import SAMPLE_RATE
from windfuse_torch.errors import WindFuseError, one_line
from windfuse_torch.files import atomic_path, write_text
from windfuse_torch.metrics.scores import FLOORS
from windfuse_torch.migrations import sweep_job

JOB_FILE = "job.json"
RESULTS_VERSION = 3  # migrations.py converts the earlier ones.
SAVED_FOLDERS = ("noisy", "clean", "enhanced")
# Not an audio file: `data=.` would find it, and later jobs would score other utterances.
SOUNDS_FILE = "examples.npz"
EXCERPT_SECONDS = 6
MOST_EXAMPLES = 12
_FULL_SCALE = 32_767  # Of 16-bit samples.
_REPORT_FILES = ("results.csv", "summary.csv", "summary.tex", "report.html")
Row = dict[str, Any]


def new_job(config: Mapping[str, Any]) -> Row:
    """Return the content of job.json for a job that has not finished yet."""
    versions = {"format_version": RESULTS_VERSION, "version": __version__}
    return versions | {"config": dict(config), "rows": [], "error": "did not finish"}


def metrics_of(rows: Iterable[Row], stage: str = "after") -> list[str]:
    """Return the metrics that any row has a column for at this stage."""
    columns = dict.fromkeys(column for row in rows for column in row)
    names = (column.rpartition("_") for column in columns)
    return [name for name, _, suffix in names if suffix == stage and name != "text"]


def pesq_modes(rows: Iterable[Row]) -> set[str]:
    """Return "wb", "nb" or both."""
    return {row["pesq_mode"] for row in rows if "pesq_after" in row}


def write_job_file(folder: Path, job: Row) -> None:
    """Store a job's config and rows in its folder, as JSON."""
    write_text(folder / JOB_FILE, json.dumps(job, indent=1))


def refuse_results(folder: Path) -> None:
    """Refuse an output folder in which jobs or their report would replace something."""
    if any((folder / name).exists() for name in _REPORT_FILES) or any(folder.rglob(JOB_FILE)):
        raise WindFuseError(f"{folder}: holds results already; choose another output")


def read_jobs(folder: Path) -> tuple[dict[str, Row], list[str]]:
    """Return the finished jobs by their folder's name, and a line on each of the others."""
    paths = sorted(folder.rglob(JOB_FILE), key=lambda path: (len(str(path)), path))
    if not paths:
        raise WindFuseError(f"{folder}: holds no sweep results")
    jobs = {}
    failed = []
    for path in paths:
        try:
            job = json.loads(path.read_bytes())
            if job["format_version"] > RESULTS_VERSION:
                raise ValueError("it has a newer format; upgrade windfuse_torch")
            error = job["error"]
            job = job if error else sweep_job(job, FLOORS)
        except (ValueError, KeyError, TypeError) as damage:
            error = f"cannot read {JOB_FILE}: {one_line(damage)}"
        if error:
            failed.append(f"job {path.parent} failed: {error}")
        else:
            jobs[path.parent.relative_to(folder).as_posix()] = job
    return jobs, failed


def spread(count: int, most: int) -> list[int]:
    """Choose up to `most` of `count` places, evenly.

    >>> spread(9, 3), spread(2, 3), spread(9, 0)
    ([0, 4, 8], [0, 1], [])
    """
    return np.linspace(0, count - 1, min(count, most)).round().astype(int).tolist()


def excerpt(noisy: Tensor | None, enhanced: Tensor, clean: Tensor) -> np.ndarray:
    """Return 16-bit (3 or 2, time), at one gain, from where the clean speech is loudest."""
    samples = min(EXCERPT_SECONDS * SAMPLE_RATE, len(clean))
    energy = np.r_[0, clean.double().square().cumsum(0).numpy()]
    start = int((energy[samples:] - energy[:-samples]).argmax())
    tracks = [enhanced, clean] if noisy is None else [noisy, enhanced, clean]
    sounds = torch.stack(tracks)[:, start : start + samples].nan_to_num(0, 0, 0)
    return (_FULL_SCALE * (sounds / sounds.abs().max().clamp(min=1e-12))).round().short().numpy()


def write_sounds(folder: Path, excerpts: Mapping[int, np.ndarray], keep_rows: int = 0) -> None:
    """Store each excerpt under the number of its row, after any of the first `keep_rows` rows."""
    arrays: dict[str, Any] = {}
    if keep_rows and (folder / SOUNDS_FILE).exists():
        with np.load(folder / SOUNDS_FILE) as stored:
            arrays = {row: stored[row] for row in stored if int(row) < keep_rows}
    arrays |= {str(row): each for row, each in excerpts.items()}
    with atomic_path(folder / SOUNDS_FILE) as partial:
        np.savez(partial, **arrays)


def read_sounds(folder: Path, rows: int) -> dict[int, Tensor]:
    """Return the (3 or 2, time) excerpts of a job that has `rows` rows."""
    path = folder / SOUNDS_FILE
    try:
        with path.open("rb") as file, np.load(file) as stored:
            excerpts = {int(row): torch.from_numpy(stored[row]) / _FULL_SCALE for row in stored}
        for row, sounds in excerpts.items():
            has_tracks = sounds.ndim == 2 and len(sounds) in (2, 3) and sounds.numel()
            if not (0 <= row < rows and has_tracks):
                raise ValueError(f"it does not fit {JOB_FILE}")
    except Exception as error:  # NumPy and zipfile have many ways to say that a file is damaged.
        raise WindFuseError(f"{path} is damaged, and left out: {one_line(error)}") from error
    return {row: sounds[:, : EXCERPT_SECONDS * SAMPLE_RATE] for row, sounds in excerpts.items()}
