"""One job of a sweep: it scores one setting on the same seeded mixtures."""

import json
import logging
import math
import time
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import MISSING, asdict, dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from windfuse_torch import __version__
from windfuse_torch.audio.finding import find_audio
from windfuse_torch.devices import resolve_device
from windfuse_torch.errors import (
    WindFuseError,
    WindFuseWarning,
    check_range,
    import_extra,
    one_line,
)
from windfuse_torch.evaluation import words
from windfuse_torch.evaluation.disturbances import Talkers, as_heard, clip_acoustic, draw_background
from windfuse_torch.evaluation.metrics import METRICS, Metric, score
from windfuse_torch.evaluation.microphones import sound_beside, wind_beside
from windfuse_torch.evaluation.mixing import (
    SAMPLE_SPEECH,
    Utterance,
    add_wind,
    draw_stretch,
    load_noise,
    load_utterances,
    noise_origin,
)
from windfuse_torch.evaluation.opinion import metrics_with_mos
from windfuse_torch.evaluation.results import (
    JOB_FILE,
    MOST_EXAMPLES,
    RESULTS_VERSION,
    Row,
    excerpt,
    spread,
    write_sounds,
)
from windfuse_torch.evaluation.transcripts import read_transcripts
from windfuse_torch.files import write_text
from windfuse_torch.functional.fusion import FusionSettings
from windfuse_torch.functional.spectral import SAMPLE_RATE
from windfuse_torch.model import WindFuse
from windfuse_torch.reporting.page import PAGE_FILE
from windfuse_torch.simulation.shaping import rms
from windfuse_torch.storage import fusion_settings

logger = logging.getLogger(__name__)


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
    # Config files and jobs of release 0.1.0 lack these.
    keep: str = "voices"
    background: Any = None
    background_snr: float | None = None
    talker: Any = None
    talker_snr: float | None = None
    clipping: float = 0.0
    mos: bool = True
    examples: int = 3
    # Those of release 0.2.0 lack these.
    asr: str | None = words.WHISPER
    transcripts: str | None = None
    language: str | None = None
    microphones: int | None = None
    noise_channels: list[int | None] | None = None
    coherence: float = 0.0

    def solver_options(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(FusionSettings)}

    def load_model(self) -> WindFuse:
        options = self.solver_options()
        return WindFuse.from_pretrained(self.model, self.method, keep=self.keep, **options)

    def read_transcripts(self) -> dict[Path, str]:
        if self.transcripts is None:
            return {}
        recordings = find_audio(self.data or SAMPLE_SPEECH)
        return read_transcripts(Path(self.transcripts).expanduser(), recordings)

    def check(self) -> None:
        self.load_model()
        check_range(self, "snr background_snr talker_snr", -100, 200)
        check_range(self, "clipping", 0, 0.99)
        check_range(self, "examples", 0, MOST_EXAMPLES)
        check_range(self, "seed", 0)
        check_range(self, "batch", 1)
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
        for source in (self.data, self.noise, self.background, self.talker):
            if source is not None:
                find_audio(source)
        self.read_transcripts()
        if self.asr and (self.transcripts or self.language or self.asr != words.WHISPER):
            import_extra("transformers", "asr", "The error rate")
        for name in ("background", "talker"):
            if getattr(self, name) is not None and getattr(self, f"{name}_snr") is None:
                # No error: a sweep over levels may hold null as its control.
                notice = f"{name} is not mixed in where {name}_snr is null"
                warnings.warn(notice, WindFuseWarning, stacklevel=2)
        reported = any(Path(self.output, name).exists() for name in ("results.csv", PAGE_FILE))
        if reported or any(Path(self.output).rglob(JOB_FILE)):
            raise WindFuseError(f"{self.output}: holds results already; choose another output")


OPTIONAL_SETTINGS = {
    field.name: field.default for field in fields(SweepSettings) if field.default is not MISSING
}


class Mixer:
    """Each sound has a seed of its own, so that adding one changes none of the others."""

    def __init__(self, settings: SweepSettings) -> None:
        self.settings = settings
        self.further = (settings.microphones or len(settings.channels) - 1) - 1
        channels = settings.noise_channels or settings.channels
        self.wind = load_noise(settings.noise, channels[:2])
        acoustic = [channels[0], *channels[2 : 2 + self.further]]
        self.winds = load_noise(settings.noise, acoustic) if acoustic[1:] else None
        self.background = load_noise(settings.background, settings.channels[:2])
        self.talkers = Talkers(settings.talker, settings.channels[0] or 0)

    def origins(self, utterance: Utterance) -> dict[str, str]:
        origins = {"noise_origin": "none" if self.settings.snr is None else noise_origin(self.wind)}
        if self.further:
            counts = len(utterance.others), 0 if self.winds is None else len(self.winds) - 1
            speech, wind = ("recorded" if n >= self.further else "simulated" for n in counts)
            origins["others_origin"] = f"{speech} speech, {wind} wind"
        if self.settings.background_snr is not None:
            origins["background_origin"] = noise_origin(self.background)
        if self.settings.talker_snr is not None:
            origins["talker_origin"] = self.talkers.origin
        return origins

    def mix(self, utterance: Utterance, index: int) -> Tensor:
        """Return the noisy (channels, time): acoustic, contact, and any further microphones."""
        settings, pair = self.settings, utterance.pair
        noisy, seed, samples = pair, [settings.seed, index], pair.shape[-1]
        if settings.snr is not None:
            noisy = add_wind(pair, self.wind, settings.snr, seed, settings.shielding)
        wind, sounds = (noisy - pair)[0], []
        if settings.background_snr is not None:
            rng = np.random.default_rng([*seed, 2])  # 1 is the simulated sensor's.
            sound = draw_background(rng, self.background, samples)
            sounds.append(as_heard(rng, sound, pair, settings.background_snr, settings.shielding))
        if settings.talker_snr is not None:
            rng = np.random.default_rng([*seed, 3])
            sound = self.talkers.draw(rng, samples, Path(utterance.name))
            sounds.append(as_heard(rng, sound, pair, settings.talker_snr, settings.shielding))
        others = (self._other(n, utterance, wind, sounds, seed) for n in range(self.further))
        noisy = torch.stack([*sum(sounds, noisy), *others])
        return clip_acoustic(noisy, settings.clipping) if settings.clipping else noisy

    def _other(
        self, number: int, utterance: Utterance, wind: Tensor, sounds: list[Tensor], seed: list[int]
    ) -> Tensor:
        """Return a further microphone: recorded where it can be, and else like the first."""
        rng = np.random.default_rng([*seed, 4, number])
        speech = sound_beside(rng, utterance.pair[0])
        if number < len(utterance.others):
            speech = utterance.others[number]
        if self.winds is not None and number + 1 < len(self.winds):
            both = self.winds[:, draw_stretch(np.random.default_rng(seed), self.winds, len(wind))]
            wind = both[number + 1] * rms(wind) / rms(both[0])
        else:
            wind = wind_beside(rng, wind, self.settings.coherence)
        return sum((sound_beside(rng, each[0]) for each in sounds), speech + wind)


def evaluate(settings: SweepSettings) -> Iterator[tuple[Row, np.ndarray | None]]:
    """Yield a row of scores for each utterance, and for a few an excerpt of their sounds."""
    device = resolve_device(settings.device)
    model, mixer = settings.load_model().to(device), Mixer(settings)
    metrics = metrics_with_mos() if settings.mos else METRICS
    utterances = load_utterances(
        settings.data or SAMPLE_SPEECH,
        settings.channels,
        settings.seconds or math.inf,
        settings.seed,
    )
    examples = spread(len(utterances), settings.examples)
    transcripts, recogniser = settings.read_transcripts(), words.is_installed() and settings.asr
    if recogniser:
        logger.info("Counting errors with %s, which is slow; asr=null skips it", recogniser)
    for start in range(0, len(utterances), settings.batch):
        batch = dict(enumerate(utterances[start : start + settings.batch], start))
        mixtures = [mixer.mix(each, index) for index, each in batch.items()]
        began = time.perf_counter()
        with torch.inference_mode():
            inputs = [each.to(device) for each in mixtures]
            if mixer.further:
                results = [model(each[0], each[1], others=each[2:]) for each in inputs]
            else:
                results = model.enhance_batch([(each[0], each[1]) for each in inputs])
            results = [speech.cpu() for speech in results]
        per_sample = (time.perf_counter() - began) / sum(map(len, results))
        for (index, utterance), noisy, speech in zip(batch.items(), mixtures, results, strict=True):
            row = _row(utterance, noisy, speech, metrics) | mixer.origins(utterance)
            if recogniser:
                text = transcripts.get(Path(utterance.name))
                clean, sounds = utterance.pair[0], [noisy[0], speech]
                try:
                    heard = words.hear(
                        clean, sounds, recogniser, settings.language, text, str(device)
                    )
                    row |= _word_scores(heard, "transcripts" if transcripts else "clean speech")
                except WindFuseError as error:
                    row |= dict.fromkeys(["wer_before", "wer_after", "wer_gain"])
                    row["failures"] = f"{row['failures']}; wer before: {error}".removeprefix("; ")
            row["audio_seconds"] = len(speech) / SAMPLE_RATE
            row["run_seconds"] = len(speech) * per_sample
            yield row, excerpt(noisy[0], speech, utterance.pair[0]) if index in examples else None


def _row(utterance: Utterance, noisy: Tensor, speech: Tensor, metrics: Mapping[str, Metric]) -> Row:
    clean = utterance.pair[0]
    stages = {"before": score(clean, noisy[0], metrics), "after": score(clean, speech, metrics)}
    # With a folder in front, no name reads as a number, a date or a formula.
    name = Path(utterance.name)
    row: Row = {"file": str(name) if name.is_absolute() else f"./{name.as_posix()}"}
    for metric in metrics:
        before, after = (each.values[metric] for each in stages.values())
        for stage, value in {"before": before, "after": after, "gain": after - before}.items():
            row[f"{metric}_{stage}"] = None if math.isnan(value) else value
    row["failures"] = "; ".join(
        f"{metric} {stage}: {reason}"
        for stage, scores in stages.items()
        for metric, reason in scores.failures.items()
    )
    return row | {"contact_origin": utterance.contact_origin}


def _word_scores(heard: words.Heard, origin: str) -> Row:
    before, after = (words.error_rate([heard.reference], [text]) for text in heard.texts)
    return {
        "wer_before": before,
        "wer_after": after,
        "wer_gain": before - after,  # As with the other scores, more is better.
        "words": len(words.split_words(heard.reference)),
        "language_heard": heard.language,
        "text_reference": heard.reference,
        "text_before": heard.texts[0],
        "text_after": heard.texts[1],
        "text_origin": origin,
    }


def write_job(settings: SweepSettings, folder: Path, config: dict[str, Any]) -> None:
    """Write the scores, or the error, beside `config`: the settings as the user wrote them."""
    record: dict[str, Any] = {"format_version": RESULTS_VERSION, "version": __version__}
    record |= {"config": config, "rows": [], "error": "did not finish"}
    # Written first too, so that a job that is killed still shows in the report.
    write_text(folder / JOB_FILE, json.dumps(record))
    try:
        used = asdict(fusion_settings(settings.model, **settings.solver_options()))
        record["config"] = config | {"lambda": used.pop("lam")} | used
        write_text(folder / JOB_FILE, json.dumps(record))
        rows, sounds = zip(*evaluate(settings), strict=True)
        record["rows"] = rows
        if settings.examples:
            write_sounds(folder, {row: each for row, each in enumerate(sounds) if each is not None})
        record["error"] = None
    except Exception as error:  # Whatever it is, it must not take the other jobs with it.
        record["error"] = one_line(error)
        logger.error("%s", record["error"], exc_info=not isinstance(error, WindFuseError))
    write_text(folder / JOB_FILE, json.dumps(record, indent=1))
