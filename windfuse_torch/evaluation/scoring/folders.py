"""Scores folders of finished audio, and stores each as a job that the sweep's report can read."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from windfuse_torch.data.corpus import Entry, find_corpus, name_some
from windfuse_torch.dsp.resampling import resample
from windfuse_torch.dsp.spectral import SAMPLE_RATE
from windfuse_torch.errors import WindFuseError
from windfuse_torch.evaluation.results import (
    Row,
    excerpt,
    new_job,
    spread,
    write_job_file,
    write_sounds,
)
from windfuse_torch.evaluation.scoring.pairing import pair_outputs
from windfuse_torch.evaluation.scoring.provenance import corpus_hash
from windfuse_torch.evaluation.scoring.scorer import Clip, Scorer
from windfuse_torch.metrics.delays import (
    LONGEST_DELAY_SECONDS,
    Delay,
    constant_delay,
    measure_lag,
)

_LONGEST_LOST_SECONDS = 0.1  # Many systems drop their last, partial frame.


class Folder:
    """A system's files, or the noisy ones, each matched to a clean file by name."""

    def __init__(self, source: str, clean: list[Entry]) -> None:
        self.source = source
        found = find_corpus(source)
        alone = len(clean) == 1 and Path(source).is_file() and len(found) == 1
        self.entries = {clean[0].name: found[0]} if alone else pair_outputs(clean, found)
        if not self.entries:
            raise WindFuseError(
                f"{source}: no file has the name of a clean one, such as {clean[0].name}"
            )

        matched = set(self.entries.values())
        self.extra = [entry for entry in found if entry not in matched]
        self.delay = Delay(0.0, False)

    def find_delay(self, clean: list[Entry]) -> None:
        lags = []
        for entry in clean:
            with suppress(KeyError, WindFuseError):  # Scoring names the missing and the damaged.
                reference, reference_rate = _first_channel(entry)
                output, rate = _first_channel(self.entries[entry.name])
                if output.any() and reference.any():
                    lags.append(
                        measure_lag(resample(reference, reference_rate, rate), output, rate)
                    )
        self.delay = constant_delay(lags)

    def read(self, name: str, samples: int) -> tuple[Tensor, slice]:
        """Return a file at 16 kHz on the clock of a clean one of `samples`, and the span it has.

        The delay is removed at the file's own rate, where it is a whole number of samples.
        """
        if name not in self.entries:
            raise WindFuseError(f"missing from {self.source}")
        sound, rate = _first_channel(self.entries[name])
        surplus = len(sound) / rate - samples / SAMPLE_RATE
        shortest = -_LONGEST_LOST_SECONDS + min(self.delay.seconds, 0)
        if not shortest <= surplus <= LONGEST_DELAY_SECONDS + _LONGEST_LOST_SECONDS:
            raise WindFuseError(
                f"{self.entries[name]} lasts {len(sound) / rate:.2f} s, "
                f"and its clean speech {samples / SAMPLE_RATE:.2f} s"
            )
        lag = round(self.delay.seconds * rate)
        sound = torch.cat([sound.new_zeros(max(-lag, 0)), sound[max(lag, 0) :]])
        sound = resample(sound, rate, SAMPLE_RATE)
        start = round(max(-self.delay.seconds, 0) * SAMPLE_RATE)
        return sound, slice(start, min(len(sound), samples))

    def notes(self, name: str) -> list[str]:
        found = []
        if seconds := self.delay.seconds:
            found.append(
                f"{name} has a constant delay of {1000 * seconds:.2f} ms "
                f"({seconds * SAMPLE_RATE:.4g} samples at 16 kHz), which was removed."
            )
        if self.delay.varies:
            found.append(f"The delay of {name} varies between files, and counts as damage.")
        if self.extra:
            found.append(f"Not scored, since no clean file has the name: {name_some(self.extra)}")
        return found


@dataclass
class Comparison:
    """The clean and noisy files that all systems share, and how they are scored."""

    source: str
    clean: list[Entry]
    noisy: Folder | None
    scorer: Scorer
    examples: int

    def write_job(
        self, folder: Path, name: str, system: Folder, config: Mapping[str, object]
    ) -> None:
        job = new_job({"method": name, "data": self.source, "mixtures": "given", **config})
        write_job_file(folder, job)
        unread: dict[str, Row] = {}
        excerpts: dict[int, np.ndarray] = {}
        failures: dict[str, list[str]] = {}
        examples = spread(len(self.clean), self.examples)

        def clips() -> Iterator[Clip]:
            for number, entry in enumerate(self.clean):
                try:
                    clip = self._clip(entry, system)
                except WindFuseError as error:
                    failures.setdefault(str(error), []).append(entry.name)
                    unread[entry.name] = self.scorer.failed_row(entry, str(error), bool(self.noisy))
                    continue
                if clip.fault:
                    failures.setdefault(clip.fault, []).append(entry.name)
                elif number in examples:
                    excerpts[number] = excerpt(clip.noisy, clip.enhanced, clip.clean)
                yield clip

        by_name = {row["name"]: row for row in self.scorer.rows(clips(), len(self.clean))} | unread
        rows = [by_name[entry.name] for entry in self.clean]
        if excerpts:
            write_sounds(folder, excerpts)
        folders = {"noisy": self.noisy, "enhanced": system}
        job["hashes"] = {"data": corpus_hash(self.clean)} | {
            key: corpus_hash(list(each.entries.values())) for key, each in folders.items() if each
        }
        job["versions"] = self.scorer.versions
        job["ignored"] = []
        job["enhanced"] = system.source
        job["delay_seconds"] = system.delay.seconds
        job["notes"] = system.notes(name) + (
            self.noisy.notes("The noisy input") if self.noisy else []
        )
        job["failures"] = [
            f"{name}: {name_some(names)} not scored: {reason}" for reason, names in failures.items()
        ]
        write_job_file(folder, job | {"rows": rows, "error": None})

    def _clip(self, entry: Entry, system: Folder) -> Clip:
        """Return the sounds, cut to the span that all have. An unfit output counts as silence."""
        clean = resample(*_first_channel(entry), SAMPLE_RATE)
        noisy = None
        span = slice(0, len(clean))
        if self.noisy:
            noisy, own = self.noisy.read(entry.name, len(clean))
            span = _overlap(span, own)
        fault = None
        try:
            enhanced, own = system.read(entry.name, len(clean))
            span = _overlap(span, own)
        except WindFuseError as error:
            enhanced, fault = torch.zeros_like(clean), str(error)
        facts = {"audio_seconds": len(clean[span]) / SAMPLE_RATE}
        noisy = None if noisy is None else noisy[span]
        return Clip(entry, clean[span], noisy, enhanced[span], facts, fault)


def _overlap(first: slice, second: slice) -> slice:
    span = slice(max(first.start, second.start), min(first.stop, second.stop))
    if span.start >= span.stop:
        raise WindFuseError("nothing is left once the delay is removed")
    return span


def _first_channel(entry: Entry) -> tuple[Tensor, int]:
    """Return (time,) samples as they are stored, offset and all, and their rate."""
    audio = entry.open()
    return torch.cat([block[0] for block in audio.blocks()]), audio.rate
