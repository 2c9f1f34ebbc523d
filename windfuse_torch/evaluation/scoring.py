"""From an utterance's clean, noisy and enhanced sound to its row of results.csv."""

import hashlib
import json
import logging
import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from torch import Tensor

from windfuse_torch.errors import WindFuseError
from windfuse_torch.evaluation import words
from windfuse_torch.evaluation.metrics import METRICS, Metric, score
from windfuse_torch.evaluation.opinion import metrics_with_mos
from windfuse_torch.evaluation.provenance import library_versions
from windfuse_torch.evaluation.results import Row
from windfuse_torch.files import write_text
from windfuse_torch.recordings.corpus import Entry

logger = logging.getLogger(__name__)
NOISY_SCORES = ".noisy_scores"  # The folder, in a sweep's own, that its jobs share.


@dataclass
class Scorer:
    """Scores utterances, and each noisy mixture only once for all jobs that share `cache`.

    Attributes:
        cache: a folder with a small file for each mixture, named by a hash of its samples. It
            serves jobs in other processes and on other machines too.
        mos: whether to predict a MOS, if its package is installed
        recogniser: the Whisper that counts word errors, if any
        texts: the true transcripts, by the utterances' names
    """

    cache: Path
    mos: bool = True
    recogniser: str | None = None
    language: str | None = None
    texts: Mapping[str, str] = field(default_factory=dict)
    device: str = "cpu"

    def __post_init__(self) -> None:
        self.metrics: Mapping[str, Metric] = metrics_with_mos() if self.mos else METRICS
        self.versions = library_versions("mos" in self.metrics, self.recogniser)
        if self.recogniser:
            logger.info("Counting word errors with %s, which is slow", self.recogniser)

    def row(self, entry: Entry, clean: Tensor, noisy: Tensor | None, enhanced: Tensor) -> Row:
        """Score (time,) sounds at 16 kHz. A score that failed is None, with its reason."""
        stages = {}
        transcript: Row = {"text": self.texts.get(entry.name), "language": self.language}
        if noisy is not None:
            stages["before"] = self._measure_once(clean, noisy, transcript)
            transcript = stages["before"].get("transcript", transcript)
        stages["after"] = self._measure(clean, enhanced, transcript)
        row = self._columns(entry, stages)
        if "transcript" in stages["after"]:
            transcript = stages["after"]["transcript"]
            row["words"] = len(words.split_words(transcript["text"]))
            row["language_heard"] = transcript["language"]
            row["text_reference"] = transcript["text"]
            row |= {f"text_{stage}": result.get("heard") for stage, result in stages.items()}
            row["text_origin"] = "transcripts" if self.texts else "clean speech"
        return row

    def failed_row(self, entry: Entry, reason: str, has_noisy: bool) -> Row:
        """Return the row of an utterance that could not be scored at all."""
        names = [*self.metrics, *(["wer"] if self.recogniser else [])]
        nothing = {"values": dict.fromkeys(names), "failures": {}}
        stages = dict.fromkeys(["before", "after"] if has_noisy else ["after"], nothing)
        return self._columns(entry, stages) | {"failures": reason}

    def _columns(self, entry: Entry, stages: Mapping[str, Any]) -> Row:
        # With a folder in front, no file reads as a number, a date or a formula.
        file = Path(str(entry))
        row: Row = {"file": str(file) if file.is_absolute() else f"./{file.as_posix()}"}
        row["name"] = entry.name
        for metric in stages["after"]["values"]:
            values = {stage: result["values"][metric] for stage, result in stages.items()}
            if "before" in values:
                sign = -1 if metric == "wer" else 1  # A gain is positive if it is for the better.
                measured = None not in values.values()
                values["gain"] = sign * (values["after"] - values["before"]) if measured else None
            row |= {f"{metric}_{stage}": value for stage, value in values.items()}
        row["failures"] = "; ".join(
            f"{metric} {stage}: {reason}"
            for stage, result in stages.items()
            for metric, reason in result["failures"].items()
        )
        return row

    def _measure(self, clean: Tensor, sound: Tensor, transcript: Row) -> Row:
        """Return `values` and `failures` by metric, and what Whisper `heard` and should have."""
        scores = score(clean, sound, self.metrics)
        values = {key: None if math.isnan(each) else each for key, each in scores.values.items()}
        result: Row = {"values": values, "failures": scores.failures}
        if self.recogniser:
            language = transcript["language"]
            text = transcript["text"]
            try:
                heard = words.hear(clean, [sound], self.recogniser, language, text, self.device)
                values["wer"] = words.error_rate([heard.reference], heard.texts)
                result["transcript"] = {"text": heard.reference, "language": heard.language}
                result["heard"] = heard.texts[0]
            except WindFuseError as error:
                values["wer"] = None
                scores.failures["wer"] = str(error)
        return result

    def _measure_once(self, clean: Tensor, noisy: Tensor, transcript: Row) -> Row:
        digest = hashlib.sha256(json.dumps([self.versions, transcript]).encode())
        for sound in (clean, noisy):
            digest.update(sound.numpy().tobytes())
        path = self.cache / f"{digest.hexdigest()}.json"
        with suppress(OSError, ValueError):
            return json.loads(path.read_bytes())
        result = self._measure(clean, noisy, transcript)
        if not result["failures"]:  # A failure may pass, as when a download is tried again.
            write_text(path, json.dumps(result))
        return result
