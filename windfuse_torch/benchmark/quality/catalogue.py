"""Every table by its name, with the recordings that it takes."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from windfuse_torch.benchmark.quality.background import MACHINES, SEA, THUNDER, background
from windfuse_torch.benchmark.quality.commands import EARBUD, EARBUD_TEST, adaptation, two_recorders
from windfuse_torch.benchmark.quality.material import (
    DEVICE,
    ENGLISH,
    FAMILIAR_WIND,
    TALKERS,
    UNFAMILIAR_WIND,
    Material,
)
from windfuse_torch.benchmark.quality.real_wind import (
    GUSTY_SPEECH,
    WINDY_SPEECH,
    real_gust,
    real_wind,
)
from windfuse_torch.benchmark.quality.sudden import LOUD_VOICES, sudden_voices
from windfuse_torch.benchmark.quality.treble import FULLBAND, treble
from windfuse_torch.benchmark.quality.voices import UNUSUAL_VOICES, sensor, voices
from windfuse_torch.benchmark.quality.words import MANDARIN, words
from windfuse_torch.errors import WindFuseError
from windfuse_torch.reporting.tables import Table, printable


class Measurement(NamedTuple):
    """A table's function, and the subfolders or globs that it reads."""

    measure: Callable[[Material], Table]
    recordings: Sequence[str]


# The two that take minutes come last.
TABLES = {
    "real-wind": Measurement(real_wind, [WINDY_SPEECH]),
    "real-gust": Measurement(real_gust, [GUSTY_SPEECH]),
    "sudden-voices": Measurement(sudden_voices, [ENGLISH, *LOUD_VOICES.values()]),
    "background": Measurement(
        background, [MACHINES, SEA, THUNDER, TALKERS, FAMILIAR_WIND, UNFAMILIAR_WIND]
    ),
    "voices": Measurement(voices, [DEVICE, TALKERS, *UNUSUAL_VOICES]),
    "sensor": Measurement(sensor, [DEVICE, TALKERS, UNFAMILIAR_WIND]),
    "treble": Measurement(treble, [FULLBAND]),
    "two-recorders": Measurement(two_recorders, [EARBUD, UNFAMILIAR_WIND]),
    "words": Measurement(words, [MANDARIN, ENGLISH, UNFAMILIAR_WIND]),
    "adaptation": Measurement(adaptation, [EARBUD, EARBUD_TEST, UNFAMILIAR_WIND]),
}


def measure(material: Material, names: Sequence[str]) -> Iterator[str]:
    """Yield each table as Markdown under its name, once all recordings and networks are found."""
    if not material.folder.is_dir():
        raise WindFuseError(f"{material.folder}: no such folder")
    needed = {pattern for name in names for pattern in TABLES[name].recordings}
    if missing := sorted(pattern for pattern in needed if not _has(material, pattern)):
        raise WindFuseError(f"{material.folder} lacks {', '.join(missing)}")
    for load in (material.default_model, material.small_model, material.background_model):
        load()
    for name in names:
        yield f"## {name}\n\n{as_markdown(TABLES[name].measure(material))}\n"


def _has(material: Material, pattern: str) -> bool:
    try:
        return bool(material.files(pattern))
    except WindFuseError:
        return False


def as_markdown(table: Table) -> str:
    r"""Return a table as Markdown. A cell may hold a file's name, which must not end it.

    >>> print(as_markdown([["File", "MOS"], ["a|b.wav", "3.00"]]))
    | File | MOS |
    | --- | --- |
    | a\|b.wav | 3.00 |
    """
    head, *rows = ([printable(cell).replace("|", r"\|") for cell in row] for row in table)
    return "\n".join(f"| {' | '.join(row)} |" for row in (head, ["---"] * len(head), *rows))
