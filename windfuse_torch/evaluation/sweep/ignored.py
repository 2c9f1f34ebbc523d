"""Which settings one job of a sweep ignores, and why."""

import re
from collections.abc import Collection, Iterator, Sequence

from windfuse_torch.data.parquet import Cell
from windfuse_torch.evaluation.sweep.settings import (
    CONTACT_KEYS,
    SOLVER_KEYS,
    SOURCES,
    VERSION_OPTION,
    SweepSettings,
)
from windfuse_torch.methods import METHODS
from windfuse_torch.methods.settings import ignored_settings
from windfuse_torch.storage import fusion_settings, read_sources

_OUR_METHODS_KEYS = (*SOLVER_KEYS, "frame", "model", "live", "max_attenuation", "batch")


def why_unused(job: SweepSettings, keys: Collection[str]) -> dict[str, str]:
    """Return a sentence on each of these fields that has no effect on the job."""
    reasons = dict(_ignored_by_method(job)) | dict(_ignored_by_mixture(job, keys))
    return {key: reasons[key] for key in keys if key in reasons}


def ignored_keys(job: SweepSettings) -> list[str]:
    """Return the config keys that cannot change this job's scores, whatever their values."""
    keys = set(why_unused(job, vars(job)))
    if not job.is_plugin:
        keys |= _ignored_by_solver(job.running_method())
    if "options" in keys:
        keys |= {f"options.{name}" for name in job.options}
    return sorted("lambda" if key == "lam" else key for key in keys - {"options"})


def _ignored_by_solver(method: str) -> set[str]:
    return {key for key in SOLVER_KEYS if key not in METHODS[method].settings}


def _ignored_by_method(job: SweepSettings) -> Iterator[tuple[str, str]]:
    if job.asr is None:
        for key in ("transcripts", "language"):
            yield key, f"{key} has no effect without asr, such as asr=openai/whisper-small"
    if job.is_plugin:
        # keep=background still chooses the reference.
        for key in (*_OUR_METHODS_KEYS, *(["keep"] if job.keep != "background" else [])):
            yield key, f"{'lambda' if key == 'lam' else key} has no effect on {job.method}"
        return
    if not (job.users_code and job.options.keys() == {VERSION_OPTION}):
        yield "options", "options has no effect on our methods; it is passed to your own"
    method = job.running_method()
    stored = fusion_settings(job.model)
    ignored = ignored_settings(method, job.solver_options(), live=job.live, stored=stored)
    for key, reason in ignored.items():
        yield key, re.sub(r"^lam\b", "lambda", reason)
    held = list(read_sources(job.model))
    if (held or not job.needed_parts()) and not set(held) & set(job.needed_parts()):
        yield (
            "model",
            f"{method} uses nothing from model={job.model}, which holds {', '.join(held)}",
        )
    if job.live or job.further_microphones or not job.use_contact:
        yield "batch", "batch has no effect when live, or on any but one microphone and a sensor"


def _ignored_by_mixture(job: SweepSettings, asked: Collection[str]) -> Iterator[tuple[str, str]]:
    """A test that looks at the recordings is made only if its key is among those `asked` about."""
    levels = {"noise": "snr", "background": "background_snr", "talker": "talker_snr"}
    mixed = [key for key, level in levels.items() if getattr(job, level) is not None]
    for source, level in levels.items():
        if source not in mixed:
            for key in (source, CONTACT_KEYS.get(source, source)):
                yield key, f"{key} is not mixed in where {level} is null"

    wind_channels = job.noise_channels or job.channels
    if "noise_channels" in asked and ("noise" not in mixed or _is_mono(job, "noise")):
        yield "noise_channels", "noise_channels has no effect without multichannel noise"
    if "channels" in asked and not job.further_microphones:
        picked = [key for key in ("data", *mixed) if key != "noise" or not job.noise_channels]
        if all(_is_mono(job, key) for key in picked):
            yield "channels", "channels has no effect on mono recordings"

    noises = [key for key in mixed if key != "talker"]
    if job.noise_columns and not _in_parquet(job, noises):
        yield "noise_columns", "noise_columns has no effect without noise in Parquet shards"
    by_columns = [key for key in ("data", *mixed) if key not in noises or not job.noise_columns]
    if job.columns and not _in_parquet(job, by_columns):
        yield "columns", "columns has no effect without Parquet shards"

    contact_channel = {"noise": wind_channels[1], "background": job.channels[1], "talker": None}
    if "shielding" in asked:
        leaks = any(contact_channel[key] is None or _is_mono(job, key) for key in mixed)
        if not (leaks and job.use_contact):
            yield "shielding", "shielding has no effect unless a sensor's noise is simulated"
    if "coherence" in asked:
        recorded = 0 if _is_mono(job, "noise") else len(wind_channels) - 2
        if "noise" not in mixed or recorded >= job.further_microphones:
            yield (
                "coherence",
                "coherence has no effect without simulated wind on microphones=2 or more",
            )
    if "seed" in asked and not mixed and not job.further_microphones:
        simulated_sensor = job.channels[1] is None or _is_mono(job, "data")
        if not (simulated_sensor and job.use_contact):
            yield "seed", "seed has no effect where nothing is mixed in or simulated"

    sources = [str(getattr(job, key)) for key in (*SOURCES, *CONTACT_KEYS.values())]
    if job.recordings and not any(job.recordings in source for source in sources):
        yield "recordings", "recordings has no effect unless a preset's paths start from it"


def _is_mono(job: SweepSettings, key: str) -> bool:
    """Simulated sound counts as mono."""
    return all(entry.open().channels == 1 for entry in job.corpus(key))


def _in_parquet(job: SweepSettings, keys: Sequence[str]) -> bool:
    return any(isinstance(entry.parts[0], Cell) for key in keys for entry in job.corpus(key))
