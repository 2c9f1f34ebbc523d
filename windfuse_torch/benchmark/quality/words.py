"""A recogniser's errors in wind, before and after, with no sensor."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from windfuse_torch.benchmark.quality.material import ENGLISH, Material, enhance, without_sensor
from windfuse_torch.data.transcripts import read_transcripts
from windfuse_torch.evaluation.intervals import mean_score, paired_difference
from windfuse_torch.evaluation.results import Row
from windfuse_torch.metrics.words import error_rate, hear, split_words
from windfuse_torch.reporting.tables import Table

MANDARIN = "speech/tonal/common_voice_zh-TW_*"
_LIMITS = {"The default": None, "With `--max-attenuation 12`": 12}


def words(material: Material) -> Table:
    """Error rates in percent, with the 95 % interval of each change from the noisy input."""
    texts = read_transcripts(material.folder / ENGLISH / "transcripts.tsv", material.files(ENGLISH))
    return [
        ["Speech", "Words", "Noisy", *_LIMITS],
        ["Mandarin", *_cells(_errors(material, MANDARIN, "zh", {}))],
        ["English", *_cells(_errors(material, ENGLISH, "en", texts))],
    ]


def _errors(
    material: Material, pattern: str, language: str, texts: Mapping[Path, str]
) -> list[list[Row]]:
    """Return a sweep's row for each recording: of the noisy input, and then of each output.

    Joined recordings would be quicker, but in noise Whisper skips whole sentences of them.
    """
    models = [material.default_model(max_attenuation=limit) for limit in _LIMITS.values()]
    sounds = material.sounds(pattern)
    mixtures = material.in_wind([without_sensor(sound) for sound in sounds])
    results: list[list[Row]] = [[] for _ in range(1 + len(models))]
    for path, clean, (noisy, _) in zip(material.files(pattern), sounds, mixtures, strict=True):
        versions = [noisy, *(enhance(model, without_sensor(noisy)) for model in models)]
        heard = hear(clean, versions, material.recogniser, language, texts.get(path))
        count = len(split_words(heard.reference))
        for rows, text in zip(results, heard.texts, strict=True):
            rate = error_rate([heard.reference], [text])
            rows.append({"file": str(path), "words": count, "wer_after": rate})
    return results


def _cells(results: Sequence[Sequence[Row]]) -> list[str]:
    noisy, *enhanced = results
    cells = [str(sum(row["words"] for row in noisy)), f"{mean_score(noisy, 'wer_after').mean:.1f}"]
    for rows in enhanced:
        rate = mean_score(rows, "wer_after").mean
        change = paired_difference(rows, noisy, "wer_after")
        cells.append(f"{rate:.1f} ({change.low:+z.0f} to {change.high:+z.0f})")
    return cells
