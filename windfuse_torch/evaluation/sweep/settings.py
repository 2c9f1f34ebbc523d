"""The settings of one job of a sweep, and their checks."""

import warnings
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from windfuse_torch.data.corpus import Entry, find_corpus
from windfuse_torch.data.loading import SAMPLE_SPEECH
from windfuse_torch.data.transcripts import texts_by_name
from windfuse_torch.errors import (
    IgnoredSettingWarning,
    WindFuseError,
    check_range,
)
from windfuse_torch.evaluation.results import MOST_EXAMPLES
from windfuse_torch.evaluation.scoring.choosing import choose_metrics
from windfuse_torch.evaluation.scoring.speakers import named_speaker
from windfuse_torch.evaluation.scoring.workers import MOST_WORKERS
from windfuse_torch.evaluation.users_code import check_findable
from windfuse_torch.learned.network import KEEP
from windfuse_torch.methods import METHODS
from windfuse_torch.metrics import words
from windfuse_torch.model import WindFuse

SOURCES = ("data", "noise", "background", "talker")  # The keys that name recordings.
CONTACT_KEYS = {"data": "contact", "noise": "noise_contact", "background": "background_contact"}
SOLVER_KEYS = ("lam", "eta", "solver", "steps", "rtf_updates", "precision")
# The keys that decide the clean speech and the noisy sound of the first microphone.
MIXTURE_KEYS = (
    *SOURCES,
    *CONTACT_KEYS.values(),
    *("columns", "noise_columns", "channels", "noise_channels", "recordings", "scene"),
    *("snr", "background_snr", "talker_snr", "shielding", "clipping"),
    *("seconds", "seed", "mixtures"),
)
REPORT_KEYS = ("baseline", "objective", "speaker")  # They change the report, and no score.
VERSION_OPTION = "version"  # By it, the user vouches that their code and weights are unchanged.


@contextmanager
def without_warnings_of_unused() -> Iterator[None]:
    """Silence one job's model on what the sweep tells once, and only if no job uses it."""
    with warnings.catch_warnings():
        told_once = rf"({'|'.join(SOLVER_KEYS)})\b|\w+ uses nothing from"
        warnings.filterwarnings("ignore", told_once, IgnoredSettingWarning)
        yield


@dataclass
class SweepSettings:
    """conf/sweep.yaml explains each, and holds the defaults."""

    method: str | None
    lam: float | None
    eta: float | None
    solver: str | None
    steps: int | None
    rtf_updates: int | None
    precision: str
    model: Any
    data: Any
    noise: Any
    channels: list[int | None]
    snr: float | None
    shielding: list[float]
    seconds: float | None
    seed: int
    batch: int
    device: str
    output: str
    keep: str | None
    background: Any
    background_snr: float | None
    talker: Any
    talker_snr: float | None
    clipping: float
    mos: bool
    examples: int
    asr: str | None
    transcripts: str | None
    language: str | None
    microphones: int | None
    noise_channels: list[int | None] | None
    coherence: float
    frame: int | None
    live: bool
    max_attenuation: float | None
    use_contact: bool
    contact: Any
    noise_contact: Any
    background_contact: Any
    columns: list[str] | None
    noise_columns: list[str] | None
    recordings: str | None
    scene: str | None
    save: bool
    baseline: str | None
    objective: str | None
    workers: int | None
    speaker: str | None
    metrics: list[str] | None
    options: dict[str, Any]

    @property
    def is_plugin(self) -> bool:
        """Whether `method` is the user's own, written as module:name."""
        return ":" in (self.method or "")

    @property
    def users_code(self) -> list[str]:
        """The method and the metrics that are the user's own."""
        return [each for each in (self.method, *(self.metrics or [])) if each and ":" in each]

    @property
    def is_repeatable(self) -> bool:
        """Whether stored rows can stand for a run. No hash covers all that users' code loads."""
        return not self.users_code or self.options.get(VERSION_OPTION) is not None

    @property
    def further_microphones(self) -> int:
        """How many acoustic microphones the method gets besides the first."""
        return (self.microphones or len(self.channels) - 1) - 1

    def solver_options(self) -> dict[str, Any]:
        return {key: getattr(self, key) for key in SOLVER_KEYS}

    def load_model(self) -> WindFuse:
        with without_warnings_of_unused():
            return WindFuse.from_pretrained(
                self.model,
                self.method,
                keep=self.keep,
                max_attenuation=self.max_attenuation,
                frame=self.frame,
                **self.solver_options(),
            )

    def keep_in_effect(self) -> str:
        """Return `keep`, which if it is null is what the model was trained for."""
        if self.keep is None and self.model is not None and not self.is_plugin:
            return self.load_model().keep
        return self.keep or "voices"

    def running_method(self) -> str:
        """Return the name of our method that runs, which without a sensor may be another."""
        method = self.method or self.load_model().method
        return method if self.use_contact else METHODS[method].without_contact

    def needed_parts(self) -> list[str]:
        """Return the parts of model files that the job runs."""
        combiner = ["combiner"] if self.further_microphones else []
        return [*METHODS[self.running_method()].parts, *combiner]

    def corpus(self, key: str) -> list[Entry]:
        """List the recordings of one of SOURCES. Without any, `data` is the built-in sample."""
        source = getattr(self, key)
        if source is None:
            return find_corpus(SAMPLE_SPEECH) if key == "data" else []
        contact = getattr(self, CONTACT_KEYS[key]) if key in CONTACT_KEYS else None
        is_noise = key in ("noise", "background")
        return find_corpus(source, contact, (is_noise and self.noise_columns) or self.columns)

    def recogniser(self, corpus: Sequence[Entry]) -> str | None:
        """Return the Whisper that counts word errors on `corpus`, or None if none does."""
        return words.choose_recogniser(
            self.asr,
            asked=bool(self.transcripts or self.language),
            on_sample=corpus[0].files[0].resolve().parent == SAMPLE_SPEECH.resolve(),
        )

    def chosen_metrics(self, corpus: Sequence[Entry]) -> dict[str, str]:
        """Return the metrics that score `corpus`, by the names of their columns."""
        return choose_metrics(self.metrics, self.mos, self.recogniser(corpus))

    def check(self) -> None:
        self._check_method()
        self._check_values()
        for key, contact in CONTACT_KEYS.items():
            if getattr(self, key) is None and getattr(self, contact) is not None:
                raise WindFuseError(f"{contact} needs {key}, the acoustic microphone's recordings")
        corpora = {key: self.corpus(key) for key in SOURCES}
        texts_by_name(self.transcripts, corpora["data"])
        self._check_objective(self.chosen_metrics(corpora["data"]))
        for entry in corpora["data"] if self.speaker else []:
            named_speaker(str(self.speaker), entry.name)

    def _check_objective(self, metrics: Collection[str]) -> None:
        objectives = [f"{metric}_{stage}" for metric in metrics for stage in ("gain", "after")]
        if self.objective not in (None, *objectives):
            needs = {"mos": "; mos needs mos=true and the extra mos", "wer": "; wer needs asr"}
            raise WindFuseError(
                f"objective must be one of {', '.join(objectives)}, got {self.objective!r}"
                + needs.get(str(self.objective).partition("_")[0], "")
            )

    def _check_method(self) -> None:
        if not self.is_plugin:
            self.load_model()
            return
        check_findable("method", str(self.method))
        if self.keep not in (None, *KEEP):
            raise WindFuseError(f"keep must be one of {', '.join(KEEP)}, got {self.keep!r}")

    def _check_values(self) -> None:
        check_range(self, "snr background_snr talker_snr", -100, 200)
        check_range(self, "clipping", 0, 0.99)
        check_range(self, "examples", 0, MOST_EXAMPLES)
        check_range(self, "seed", 0)
        check_range(self, "batch", 1)
        check_range(self, "workers", 0, MOST_WORKERS)
        check_range(self, "seconds", 0.01)
        check_range(self, "microphones", 1, 8)
        check_range(self, "coherence", 0, 1)
        if len(self.shielding) != 2:
            raise WindFuseError(f"shielding must be a list of two numbers, got {self.shielding!r}")
        for name in ("channels", "noise_channels"):
            named = getattr(self, name)
            if named is not None and (
                len(named) < 2
                or None in (named[0], *named[2:])
                or any(named.count(each) > 1 for each in named[2:])
            ):
                raise WindFuseError(
                    f"{name} must be a list of two or more: acoustic, contact or null, "
                    f"and other acoustic ones; got {named!r}"
                )
