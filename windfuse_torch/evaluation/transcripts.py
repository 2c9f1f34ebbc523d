"""A user's file of what each recording says."""

import csv
import io
import unicodedata
from collections.abc import Sequence
from pathlib import Path

from windfuse_torch.errors import WindFuseError
from windfuse_torch.files import read_text

_Line = tuple[int, str, list[str]]  # Its number, the name in its first cell, and the other cells.


def read_transcripts(file: Path, recordings: Sequence[Path]) -> dict[Path, str]:
    """Return each recording's text, from lines of a name and a text. Other lines are passed over.

    The separator is the one that makes most lines begin with a recording's name.
    """
    named: dict[str, set[Path]] = {}
    for path in recordings:
        for name in _names(path):
            named.setdefault(name, set()).add(path)
    texts: dict[Path, str] = {}
    content = read_text(file)
    readings = (_lines(content, separator) for separator in "\t|;, ")
    lines = max(([line for line in each if line[1] in named] for each in readings), key=len)
    for number, name, cells in lines:
        (path, *others), place = sorted(named[name]), f"{file}: line {number}"
        if others:
            raise WindFuseError(f"{place}: {name} fits {path} and {others[0]}; add its folder")
        if len(cells) > 1:
            raise WindFuseError(
                f"{place} has more than a name and a text; put one tab between them"
            )
        if cells and texts.setdefault(path, cells[0]) != cells[0]:
            raise WindFuseError(f"{place} gives {path} a second text")
    for path in recordings:
        if path not in texts:
            raise WindFuseError(
                f"{file}: has no text for {path}; a line is a name, a tab and a text"
            )
    return texts


def _spelling(name: str) -> str:
    name = name.strip(' \t"\u00a0\ufeff').replace("\\", "/").removeprefix("./")
    return unicodedata.normalize("NFC", name)


def _names(path: Path) -> list[str]:
    """A name may leave out folders and the suffix."""
    forms = [
        each.parts for whole in (path, path.resolve()) for each in (whole, whole.with_suffix(""))
    ]
    return [_spelling(str(Path(*parts[start:]))) for parts in forms for start in range(len(parts))]


def _lines(content: str, separator: str) -> list[_Line]:
    if separator in ";,":  # As spreadsheets write them, with quotes around a cell.
        reader = csv.reader(io.StringIO(content), delimiter=separator, skipinitialspace=True)
        try:
            rows = [(reader.line_num, cells) for cells in reader]
        except csv.Error:
            return []
    else:
        split = (None, 1) if separator == " " else (separator,)
        rows = [(n, line.split(*split)) for n, line in enumerate(content.split("\n"), 1)]
    return [
        (number, _spelling(cells[0]), [cell.strip() for cell in cells[1:] if cell.strip()])
        for number, cells in rows
        if len(cells) > 1
    ]
