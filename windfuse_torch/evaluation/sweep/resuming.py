"""Lets the same command go on with an interrupted sweep, and refuses any other its folder."""

import json
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from windfuse_torch.errors import WindFuseError, WindFuseWarning
from windfuse_torch.evaluation.results import JOB_FILE, Row, refuse_results
from windfuse_torch.files import write_text

PLAN_FILE = "sweep.json"
_FREE_TO_CHANGE = {"output", "device", "batch", "workers", "baseline", "speaker"}
_ADVICE = "choose another output"


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Keep other commands from writing results to a folder. The lock ends with its process."""
    lock = FileLock(folder / ".lock", timeout=0)
    try:
        lock.acquire()
    except Timeout:
        raise WindFuseError(
            f"{folder}: is locked by a sweep that is still running; wait for it, or {_ADVICE}"
        ) from None
    try:
        yield
    finally:
        lock.release()


def claim_folder(folder: Path, configs: Sequence[Mapping[str, Any]]) -> bool:
    """Record the jobs of a sweep in its folder, and return whether they were there already."""
    keys = dict.fromkeys(key for config in configs for key in config)
    plan = {key: [config.get(key) for config in configs] for key in keys}
    for key in _FREE_TO_CHANGE & plan.keys():
        if len(set(plan[key])) == 1:  # If it is swept, it is what tells the jobs apart.
            del plan[key]
    path = folder / PLAN_FILE
    earlier = _read(path)
    if earlier is None:
        refuse_results(folder)
        write_text(path, json.dumps(plan))
        return False
    # A key that a release or a config file lacks is null.
    plan, earlier = (
        {key: values for key, values in each.items() if values != len(values) * [None]}
        for each in (json.loads(json.dumps(plan)), earlier)
    )
    # The key whose values changed is named before those that only fall on other jobs.
    for key in plan | earlier:
        if key in _FREE_TO_CHANGE and (key in plan) != (key in earlier):
            raise WindFuseError(f"{folder}: only one of the two commands sweeps {key}; {_ADVICE}")
        _refuse_change(folder, key, *(_listed(each.get(key, [])) for each in (earlier, plan)))
    if earlier != plan:
        raise WindFuseError(f"{folder}: was made with its jobs in another order; {_ADVICE}")
    return True


def finished_job(folder: Path, config: Mapping[str, Any]) -> Row | None:
    """Return the job in `folder` if it has finished, and refuse one with other settings."""
    job = _read(folder / JOB_FILE)
    if job is None or job.get("error", True):
        return None
    for key, value in config.items():
        if key not in _FREE_TO_CHANGE:
            _refuse_change(folder, key, _listed([job["config"].get(key)]), _listed([value]))
    return job


def unfinished_job(folder: Path, config: Mapping[str, Any]) -> Row:
    """Return what a job with these settings left when it stopped, or nothing."""
    job = _read(folder / JOB_FILE) or {}
    stored = job.get("config", {})
    same = all(stored.get(key) == config[key] for key in config.keys() - _FREE_TO_CHANGE)
    return job if same else {}


def check_hashes(folder: Path, earlier: Mapping[str, Any], current: Mapping[str, Any]) -> None:
    """Refuse to go on from a finished job whose recordings or models have changed since."""
    for key, value in current.items():
        if earlier.get(key) == value:
            continue
        if key != "code":
            raise WindFuseError(f"{folder}: the files of {key} have changed since; {_ADVICE}")
        # No error, since the user has vouched for it by its version.
        notice = f"{folder}: is not run again, though {', '.join(value)} has changed since"
        warnings.warn(notice, WindFuseWarning, stacklevel=2)


def _read(path: Path) -> Row | None:
    try:
        stored = json.loads(path.read_bytes())
    except (OSError, ValueError):
        return None
    return stored if isinstance(stored, dict) else None


def _listed(values: Sequence[Any]) -> str:
    """Spell values as a command line would, each once."""
    texts = (each if isinstance(each, str) else json.dumps(each) for each in values)
    return ",".join(dict.fromkeys(texts)) or "null"


def _refuse_change(folder: Path, key: str, earlier: str, current: str) -> None:
    if earlier != current:
        raise WindFuseError(
            f"{folder}: holds results already, made with {key}={earlier}, not {current}; {_ADVICE}"
        )
