"""The sentences under a sweep's tables, on what its figures mean and what they leave out."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence

from windfuse_torch.evaluation.floors import count_floored
from windfuse_torch.evaluation.intervals import is_minimised, objective_value, speaker_count
from windfuse_torch.evaluation.report.grouping import Setting
from windfuse_torch.evaluation.report.summary import NO_EFFECT, describe
from windfuse_torch.evaluation.results import Row, metrics_of, pesq_modes
from windfuse_torch.evaluation.sweep.settings import SOURCES
from windfuse_torch.metrics.opinion import MOS_NOTE
from windfuse_torch.metrics.scores import FLOORS, LABELS, PIECE_SECONDS

_ORIGINS = {
    "contact": "Contact channel",
    "noise": "Wind",
    "others": "Further microphones",
    "background": "Background",
    "talker": "Second talker",
    "text": "WER is the share of words that Whisper gets wrong, before and after. Its reference",
}
_PESQ_MODES = {
    "wb": "PESQ (WB) is wide-band, by ITU-T P.862.2.",
    "nb": "PESQ (NB) is narrow-band, by ITU-T P.862.1, since a clean recording is under 16 kHz.",
}


def notes(jobs: Mapping[str, Row], settings: Sequence[Setting], keys: Sequence[str]) -> list[str]:
    """Return the sentences for these jobs. `keys` are the config keys that vary among them."""
    rows = [row for setting in settings for row in setting.rows]
    return [
        *_on_intervals(settings),
        *_on_ignored(settings, keys),
        *_on_mixtures(settings, rows),
        *_on_differences_between(list(jobs.values())),
        *_on_metrics(rows),
        *_on_devices(rows),
        *dict.fromkeys(note for job in jobs.values() for note in job.get("notes", [])),
        *_on_objective(jobs, settings, keys),
    ]


def _on_intervals(settings: Sequence[Setting]) -> list[str]:
    """Say what the intervals take as their samples, in a sentence for each case that occurs."""
    cases = []
    for setting in settings:
        count = speaker_count(setting.rows)
        if count > 1:
            case = f"{count} speakers, taken from {setting.rows[0]['speaker_origin']}"
        elif count:
            case = "clips, since there is only one speaker"
        else:
            case = "clips, since the speakers are unknown; if any has several, it is too narrow"
        cases.append(f"± is half the width of the mean's 95 % confidence interval over {case}.")
    return list(dict.fromkeys(cases))


def _on_ignored(settings: Sequence[Setting], keys: Sequence[str]) -> Iterator[str]:
    if any(key not in each.shown for each in settings for key in keys):
        yield f"{NO_EFFECT} marks a setting that has no effect in that row."


def _on_mixtures(settings: Sequence[Setting], rows: Sequence[Row]) -> Iterator[str]:
    if any(each.config.get("data") is None for each in settings):
        yield "This is only a demo, on synthetic speech. Pass data=PATH for real results."
    for part, name in _ORIGINS.items():
        if origins := sorted({row.get(f"{part}_origin", "") for row in rows} - {""}):
            yield f"{name}: {'; '.join(origins)}."
    with_background = [each for each in settings if each.config["keep"] == "background"]
    if with_background:
        yield "With keep=background, the reference holds all but the wind."
    if any("talker_origin" in each.rows[0] for each in settings if each not in with_background):
        yield "The reference is the wearer alone, so a talker who is kept lowers the scores."
    if len({each.config["mixtures"] for each in settings}) > 1:
        yield "Jobs that differ in `mixtures` had different noise, and are not pooled or paired."


def _on_differences_between(jobs: Sequence[Row]) -> Iterator[str]:
    """Name what the jobs' settings do not show, but could change their scores."""
    for key in SOURCES:
        hashes: dict[str, set[str]] = {}
        for job in (job for job in jobs if key in job.get("hashes", {})):
            hashes.setdefault(repr(job["config"].get(key)), set()).add(job["hashes"][key])
        if any(len(found) > 1 for found in hashes.values()):
            yield f"Jobs with the same {key} read different files; job.json has their hashes."
    modules: dict[str, set[str]] = {}
    for job in jobs:
        for name, digest in job.get("hashes", {}).get("code", {}).items():
            modules.setdefault(name, set()).add(digest)
    if changed := [name for name, found in modules.items() if len(found) > 1]:
        yield f"The code of {', '.join(changed)} changed between the jobs."
    versions: dict[str, set[str]] = {}
    for job in jobs:
        for name, version in (job.get("versions", {}) | {"windfuse_torch": job["version"]}).items():
            versions.setdefault(name, set()).add(str(version))
    if differing := [name for name, found in versions.items() if len(found) > 1]:
        yield f"The jobs ran with different versions of {', '.join(differing)}."


def _on_metrics(rows: Sequence[Row]) -> Iterator[str]:
    for mode in sorted(pesq_modes(rows)):
        yield _PESQ_MODES[mode]
    if any(row.get("mos_after") is not None for row in rows):
        yield MOS_NOTE
    if any(row.get("audio_seconds", 0) > PIECE_SECONDS for row in rows):
        yield f"Over {PIECE_SECONDS} s, an utterance's PESQ and MOS are means over equal pieces."
    metrics = metrics_of(rows)
    if own := [each for each in metrics_of(rows, "gain") if each not in LABELS]:
        yield f"The gain in {', '.join(own)} is after less before, whichever way is better."
    floors = [f"{LABELS[each]} {FLOORS[each]:g}" for each in metrics if count_floored(rows, each)]
    if floors:
        yield f"An output that is missing or cannot be scored is at floor: {', '.join(floors)}."
    reasons: dict[str, str] = {}
    names = "|".join(map(re.escape, metrics))
    for row in rows:
        _, *found = re.split(rf"(?:^|; )({names}) (?:before|after): ", row["failures"])
        for metric, reason in zip(found[::2], found[1::2], strict=True):
            if row.get(f"{metric}_after") is None or row.get(f"{metric}_before", 0) is None:
                reasons.setdefault(LABELS.get(metric, metric), reason)
    for metric, reason in reasons.items():
        yield f"Where {metric} failed, the clip is left out for all. The first reason: {reason}"


def _on_devices(rows: Sequence[Row]) -> Iterator[str]:
    if names := sorted({row["device_name"] for row in rows if "device_name" in row}):
        yield f"Device: {'; '.join(names)}."


def _on_objective(
    jobs: Mapping[str, Row], settings: Sequence[Setting], keys: Sequence[str]
) -> Iterator[str]:
    for objective in sorted({job["config"].get("objective") or "" for job in jobs.values()} - {""}):
        values = {each: objective_value(each.rows, objective) for each in settings}
        values = {each: value for each, value in values.items() if not math.isnan(value)}
        if not values:
            yield f"No job has {objective} for all its utterances."
            continue
        best = (min if is_minimised(objective) else max)(values, key=values.__getitem__)
        named = describe(best.named(keys))
        yield f"The best {objective} is {values[best]:.3f}, with {named}."
