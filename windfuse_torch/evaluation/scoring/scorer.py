"""From an utterance's clean, noisy and enhanced sound to its row of results.csv."""

import hashlib
import json
import logging
import math
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import BrokenExecutor, Executor
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from torch import Tensor

from windfuse_torch.data.corpus import Entry
from windfuse_torch.devices import device_name
from windfuse_torch.errors import WindFuseError
from windfuse_torch.evaluation.floors import at_floor
from windfuse_torch.evaluation.results import Row
from windfuse_torch.evaluation.scoring.choosing import OwnMetrics, is_narrow_band
from windfuse_torch.evaluation.scoring.provenance import library_versions
from windfuse_torch.evaluation.scoring.speakers import corpus_speakers
from windfuse_torch.evaluation.scoring.workers import default_workers, worker_pool
from windfuse_torch.files import write_text
from windfuse_torch.metrics import words
from windfuse_torch.metrics.opinion import metrics_with_mos
from windfuse_torch.metrics.scores import Scores, gain, narrow_band_pesq, score, score_arrays

logger = logging.getLogger(__name__)
NOISY_SCORES = ".noisy_scores"  # The folder, in a sweep's own, that its jobs share.
_IN_WORKERS = ("pesq", "stoi")  # The others are quick, or run on the device.
_Pending = Callable[[], Row]  # Waits for the workers, and returns the result.


class Clip(NamedTuple):
    """An utterance's (time,) sounds at 16 kHz, and its columns other than scores."""

    entry: Entry
    clean: Tensor
    noisy: Tensor | None
    enhanced: Tensor
    facts: Row
    fault: str | None = None  # Why silence stands in for the output, if it does.


@dataclass
class Scorer:
    """Scores a corpus, and each noisy mixture only once for all jobs that share `cache`.

    Attributes:
        cache: a folder with a small file for each mixture, named by a hash of its samples. It
            serves jobs in other processes and on other machines too.
        corpus: the clean recordings
        chosen: the metrics, as `choose_metrics` returns them
        recogniser: the Whisper that counts word errors, if any
        texts: the true transcripts, by the utterances' names
        device: where the MOS and the recogniser run
        workers: the processes for PESQ and STOI; None chooses by the cores
        channel: the acoustic one of the corpus, whose rate sets the mode of PESQ
    """

    cache: Path
    corpus: Sequence[Entry]
    chosen: Mapping[str, str]
    recogniser: str | None = None
    language: str | None = None
    texts: Mapping[str, str] = field(default_factory=dict)
    device: str = "cpu"
    workers: int | None = None
    channel: int = 0

    def __post_init__(self) -> None:
        ours = metrics_with_mos(self.device)
        self.constants = {"device_name": device_name(self.device)}
        if "pesq" in self.chosen:
            narrow = is_narrow_band(self.corpus, self.channel)
            ours |= {"pesq": narrow_band_pesq} if narrow else {}
            self.constants["pesq_mode"] = "nb" if narrow else "wb"
        self.metrics = {name: ours[name] for name in self.chosen if name in ours}
        self.own_metrics = OwnMetrics(self.chosen)
        self.speakers = corpus_speakers(self.corpus)
        self.versions = library_versions("mos" in self.metrics, self.recogniser)
        if self.recogniser:
            logger.info("Counting word errors with %s, which is slow", self.recogniser)

    def rows(self, clips: Iterable[Clip], count: int, batch: int = 1) -> Iterator[Row]:
        """Yield the rows of about `count` clips, in order. A failed score has its reason.

        It draws a `batch` of clips ahead, so that the workers are busy while the next is made.
        """
        workers = default_workers(count) if self.workers is None else min(self.workers, count)
        ahead = batch + 2 * workers if workers else 0
        with worker_pool(workers) as pool:
            pending: deque[_Pending] = deque()
            for clip in clips:
                try:
                    pending.append(self._start_row(clip, pool))
                except BrokenExecutor:
                    yield from (finish() for finish in pending)  # Those that it had finished.
                    raise
                if len(pending) > ahead:
                    yield pending.popleft()()
            yield from (finish() for finish in pending)

    def _start_row(self, clip: Clip, pool: Executor | None) -> _Pending:
        stages = {}
        transcript: Row = {"text": self.texts.get(clip.entry.name), "language": self.language}
        if clip.noisy is not None:
            stages["before"], transcript = self._start_once(clip, clip.noisy, transcript, pool)
        stages["after"], _ = self._start(clip, clip.enhanced, transcript, pool)
        sounds = {"before": clip.noisy, "after": clip.enhanced}
        own = {  # Never from the cache, since their code may have changed.
            stage: self.own_metrics(clip.clean, sound)
            for stage, sound in sounds.items()
            if sound is not None
        }
        if clip.fault:
            own["after"].values.update(dict.fromkeys(own["after"].values, math.nan))
        return lambda: self._row(
            clip, {stage: _joined(finish(), own[stage]) for stage, finish in stages.items()}
        )

    def _row(self, clip: Clip, stages: Mapping[str, Row]) -> Row:
        row = self._columns(clip.entry, stages)
        after = stages["after"]
        # A metric that can score the clean speech against itself has failed on the output.
        failed = {name: each for name, each in self.metrics.items() if name in after["failures"]}
        hopeless = score(clip.clean, clip.clean, failed).failures
        for name in (name for name in failed if name not in hopeless):
            row = at_floor(row, name)
        if "transcript" in after:
            transcript = after["transcript"]
            row = at_floor(row, "wer") if "wer" in after["failures"] else row
            row["words"] = len(words.split_words(transcript["text"]))
            row["language_heard"] = transcript["language"]
            row["text_reference"] = transcript["text"]
            row |= {f"text_{stage}": result.get("heard") for stage, result in stages.items()}
            row["text_origin"] = "transcripts" if clip.entry.name in self.texts else "clean speech"
        return row | clip.facts | ({"failures": clip.fault} if clip.fault else {})

    def failed_row(self, entry: Entry, reason: str, has_noisy: bool) -> Row:
        """Return the row of an utterance whose clean or noisy sound cannot be read."""
        nothing = {"values": dict.fromkeys(self.chosen), "failures": {}}
        stages = dict.fromkeys(["before", "after"] if has_noisy else ["after"], nothing)
        return self._columns(entry, stages) | {"failures": reason}

    def _columns(self, entry: Entry, stages: Mapping[str, Any]) -> Row:
        # With a folder in front, no file reads as a number, a date or a formula.
        file = Path(str(entry))
        row: Row = {"file": str(file) if file.is_absolute() else f"./{file.as_posix()}"}
        row |= {"name": entry.name, **self.speakers.get(entry.name, {})}
        for metric in self.chosen:
            values = {stage: result["values"][metric] for stage, result in stages.items()}
            if "before" in values:
                measured = None not in values.values()
                values["gain"] = gain(metric, **values) if measured else None
            row |= {f"{metric}_{stage}": value for stage, value in values.items()}
        row["failures"] = "; ".join(
            f"{metric} {stage}: {reason}"
            for stage, result in stages.items()
            for metric, reason in result["failures"].items()
        )
        return row | {"floored": ""} | self.constants

    def _start(
        self, clip: Clip, sound: Tensor, transcript: Row, pool: Executor | None
    ) -> tuple[_Pending, Row]:
        """Begin to measure a sound, and return the transcript as far as Whisper completed it.

        The result has `values` and `failures` by metric, and what Whisper `heard` and should have.
        """
        slow = {name: each for name, each in self.metrics.items() if pool and name in _IN_WORKERS}
        arrays = clip.clean.numpy(), sound.numpy()
        future = pool.submit(score_arrays, *arrays, slow) if pool else None
        rest = {name: each for name, each in self.metrics.items() if name not in slow}
        scores = score(clip.clean, sound, rest)
        result = self._hear(clip.clean, sound, transcript) if self.recogniser else {}

        def finish() -> Row:
            return _joined(result, *([future.result()] if future else []), scores)

        return finish, result.get("transcript", transcript)

    def _hear(self, clean: Tensor, sound: Tensor, transcript: Row) -> Row:
        """Count word errors. Whisper would invent words for silence, so it is not asked."""
        audible = [sound] if sound.any() and sound.isfinite().all() else []
        settings = str(self.recogniser), transcript["language"], transcript["text"], self.device
        try:
            heard = words.hear(clean, audible, *settings)
            (text,) = heard.texts or [""]
            rate = words.error_rate([heard.reference], [text])
        except WindFuseError as error:
            return {"values": {"wer": None}, "failures": {"wer": str(error)}}
        return {
            "values": {"wer": rate},
            "failures": {} if audible else {"wer": "a signal is silent or not finite"},
            "transcript": {"text": heard.reference, "language": heard.language},
            "heard": text,
        }

    def _start_once(
        self, clip: Clip, noisy: Tensor, transcript: Row, pool: Executor | None
    ) -> tuple[_Pending, Row]:
        """`_start`, unless the cache has the result."""
        recipe = [self.versions, self.constants, list(self.metrics), transcript]
        digest = hashlib.sha256(json.dumps(recipe).encode())
        for sound in (clip.clean, noisy):
            digest.update(sound.numpy().tobytes())
        path = self.cache / f"{digest.hexdigest()}.json"
        with suppress(OSError, ValueError):
            stored = json.loads(path.read_bytes())
            return lambda: stored, stored.get("transcript", transcript)
        finish, transcript = self._start(clip, noisy, transcript, pool)

        def finish_and_store() -> Row:
            result = finish()
            if not result["failures"]:  # A failure may pass, as when a download is tried again.
                write_text(path, json.dumps(result))
            return result

        return finish_and_store, transcript


def _joined(result: Row, *more: Scores) -> Row:
    """Add scores to a sound's result, with None for NaN, which JSON lacks."""
    values, failures = dict(result.get("values", {})), dict(result.get("failures", {}))
    for scores in more:
        values |= {key: None if math.isnan(each) else each for key, each in scores.values.items()}
        failures |= scores.failures
    return result | {"values": values, "failures": dict(sorted(failures.items()))}
